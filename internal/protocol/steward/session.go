package steward

import (
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// This file is a steward's log, and the signing that adds to it.

const logVersion = 1

type logFile struct {
	Version  int
	Networks map[string]*history
}

// A history is all that a steward knows of one network.
type history struct {
	Charter    []byte
	Amendments [][]byte
	Signed     []entry
}

// An entry is a signature that has been given.
type entry struct {
	Time    time.Time
	ID      string
	Summary string
	// Under is how many amendments there were.
	Under int
	// It has a place, or an amendment's number and the signature, to be sent again.
	Place     *cert.Place `json:",omitempty"`
	Amendment int         `json:",omitempty"`
	Signature string      `json:",omitempty"`
	Stolen    bool        `json:",omitempty"`
}

// A Session has a steward's key and log to itself, until it is closed.
type Session struct {
	// Twice goes on as if an amendment that has been signed, and is not in force, had not been.
	Twice bool

	key        Key
	path       string
	held       io.Closer
	log        logFile
	signatures []string
}

// Open begins a session with the key at a path. The log is beside it.
func Open(path string) (*Session, error) {
	key, err := LoadKey(path)
	if err != nil {
		return nil, err
	}
	if path, err = filepath.EvalSymlinks(path); err != nil { // or each link would have a log of its own
		return nil, err
	}
	s := &Session{key: key, path: path + ".log"}
	if s.held, err = lock(path); err != nil {
		return nil, err
	}
	if s.log, err = atomicfile.LoadJSON[logFile](s.path, logVersion); err != nil {
		err = fmt.Errorf("%w; restore it, since without it this key could sign what it has refused; "+
			"if it is lost, make a new key, and have the other stewards put it in this one's place", err)
		return nil, errors.Join(err, s.Close())
	}
	s.log.Version = logVersion
	if s.log.Networks == nil {
		s.log.Networks = map[string]*history{}
	}
	return s, nil
}

// Close forgets what has not been committed.
func (s *Session) Close() error { return s.held.Close() }

// Consider checks a request against the log, and against those considered before. If it may be
// signed, it is kept for [Session.Commit], and the result says in plain words what it asks.
func (s *Session) Consider(r *Request) (words string, err error) {
	h, news := s.log.Networks[r.Charter.Network.String()], ""
	if h == nil {
		h, news = new(history), s.firstTime(r.Charter)
	}
	if err := s.judge(h, r); err != nil {
		return "", fmt.Errorf("request %s is %w", r.ID(), err)
	}
	signature, e := s.key.Sign(r).Encode(), entry{Time: time.Now().UTC().Truncate(time.Second), ID: r.ID(), Summary: r.Summary(), Under: len(r.Charter.Amendments())}
	if r.Draft != nil {
		e.Amendment, e.Signature, e.Stolen = r.Draft.Number, signature, endsTheft(r.Draft)
	} else {
		e.Place = &r.Place
	}
	h.Charter, h.Amendments, h.Signed = r.Charter.Bytes(), amendments.Encode(r.Charter), append(h.Signed, e)
	s.log.Networks[r.Charter.Network.String()], s.signatures = h, append(s.signatures, signature)
	return news + r.describe(), nil
}

// Commit returns the signatures, once the log on disk has them.
func (s *Session) Commit() ([]string, error) {
	if err := atomicfile.SaveJSON(s.path, s.log); err != nil {
		return nil, fmt.Errorf("nothing is signed, as the log cannot be written: %w", err)
	}
	return s.signatures, nil
}

// charter returns the latest that the steward has signed under, or nil.
func (h *history) charter(network peer.ID) (*cert.Charter, error) {
	if h.Charter == nil {
		return nil, nil
	}
	c, err := cert.OpenCharter(network, h.Charter)
	if err != nil {
		return nil, err
	}
	return c.Amend(h.Amendments...)
}

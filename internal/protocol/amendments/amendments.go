// Package amendments passes a network's amendments between any two peers. They prove
// themselves, so they are taken from anyone: a new authority that nobody knows yet, and members
// whom a thief has revoked.
package amendments

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/protocol/admission"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	// Timeout bounds one exchange, at either end. What has come by then is kept.
	Timeout = 15 * time.Second

	maxChain = cert.MaxAmendments*(len(cert.Digest{})+2) + wire.MaxHello
	maxReply = 32
	maxLink  = cert.MaxAmendmentSize + 16
	// smallLink has room for a register of 700, and maxLarge is how many larger ones are read at once.
	smallLink = 64 << 10
	maxLarge  = 16
)

// Head returns what frames and check-ins say of a charter's amendments: nothing, if it has none.
func Head(c *cert.Charter) []byte {
	if len(c.Amendments()) == 0 {
		return nil
	}
	head := c.Head()
	return head[:]
}

// Encode returns what [cert.Charter.Amend] takes.
func Encode(c *cert.Charter) (raw [][]byte) {
	for _, a := range c.Amendments() {
		raw = append(raw, a.Bytes())
	}
	return raw
}

// Describe says in a line who governs a network.
func Describe(c cert.Council, count int, locked bool) string {
	text := fmt.Sprintf("%d of %d must sign; at amendment %d", c.Quorum, len(c.Stewards), count)
	if locked {
		text += "; the network is locked"
	}
	return text
}

// A Caller begins an exchange.
type Caller struct {
	Charter *cert.Charter
	// Certificate may be nil.
	Certificate []byte
	// Reticent is for a callee that may be a stranger, to whom no register must show the members.
	Reticent bool
}

// Call returns the charter with all that the peer has added, also with an error. That may be
// a [*cert.Fork].
func (c Caller) Call(ctx context.Context, h host.Host, to peer.AddrInfo) (later *cert.Charter, err error) {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()
	s, err := frame.Open(ctx, h, to, wire.AmendmentsProtocol)
	later = c.Charter
	if err != nil {
		return later, err
	}
	chain := &pb.Chain{Certificate: c.Certificate}
	for _, a := range c.Charter.Amendments() {
		digest := a.Digest()
		chain.Digests = append(chain.Digests, digest[:])
	}
	var refusal error
	err = frame.Serve(ctx, s, Timeout, func(ctx context.Context) error {
		var reply pb.ChainReply
		if err := frame.Exchange(ctx, s, chain, &reply, maxReply); err != nil {
			return err
		}
		// The other side of a fork is shown ours all the same, so that both report it.
		later, refusal = receive(s, later, reply.Following, nil)
		if refusal != nil && !errors.As(refusal, new(*cert.Fork)) {
			return refusal
		}
		if !c.Reticent {
			if err := send(s, lacking(c.Charter, reply.Common, reply.Following > 0)); err != nil {
				return err
			}
		}
		if err := s.CloseWrite(); err != nil {
			return err
		} else if _, err := s.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
			return errors.Join(errors.New("the peer did not take the amendments"), err)
		}
		return nil
	})
	if refusal != nil {
		return later, refusal
	}
	return later, err
}

// A Server bounds the memory of those who bring amendments. It is safe for concurrent use.
type Server struct {
	large limit.Lobby[admission.Address]
}

// NewServer returns one for a host.
func NewServer() *Server { return &Server{limit.Lobby[admission.Address]{Size: maxLarge}} }

// Serve answers [Caller.Call], and returns the like. It gives amendments only if entitled agrees
// to the caller's certificate. Keep the result, and then close the stream.
func (srv *Server) Serve(s network.Stream, ours *cert.Charter, entitled func(certificate []byte) bool) (*cert.Charter, error) {
	var chain pb.Chain
	if err := frame.Read(s, maxChain, &chain); err != nil {
		return ours, err
	}
	reply := new(pb.ChainReply)
	for i, a := range ours.Amendments() {
		if digest := a.Digest(); i == len(chain.Digests) || !bytes.Equal(digest[:], chain.Digests[i]) {
			break
		}
		reply.Common++
	}
	more, given := uint32(len(chain.Digests))-reply.Common, lacking(ours, reply.Common, len(chain.Digests) > int(reply.Common))
	if len(given) > 0 && !entitled(chain.Certificate) {
		given = nil
	}
	reply.Following = uint32(len(given))
	if err := errors.Join(frame.Write(s, reply), send(s, given)); err != nil {
		return ours, err
	}
	later, err := receive(s, ours, more, &srv.large)
	if errors.Is(err, io.EOF) { // it is reticent
		err = nil
	}
	return later, err
}

// lacking returns the amendments after the common ones. To show a fork, one is enough.
func lacking(c *cert.Charter, common uint32, forked bool) []*cert.Amendment {
	rest := c.Amendments()[min(common, uint32(len(c.Amendments()))):]
	if forked {
		return rest[:min(1, len(rest))]
	}
	return rest
}

func send(s network.Stream, list []*cert.Amendment) error {
	for _, a := range list {
		if err := frame.Write(s, &pb.Link{Amendment: a.Bytes()}); err != nil {
			return err
		}
	}
	return nil
}

// receive verifies each before it reads the next, and each must be news.
func receive(s network.Stream, c *cert.Charter, count uint32, large *limit.Lobby[admission.Address]) (*cert.Charter, error) {
	for range count {
		var link pb.Link
		if err := readLink(s, &link, large); err != nil {
			return c, err
		}
		later, err := c.Amend(link.Amendment)
		if err != nil {
			return c, err
		} else if later == c {
			return c, errors.New("the peer sends an amendment that it knows us to have")
		}
		c = later
	}
	return c, nil
}

// readLink has a large one take a place in the lobby, if there is one.
func readLink(s network.Stream, link *pb.Link, large *limit.Lobby[admission.Address]) error {
	size, err := binary.ReadUvarint(byteReader{s})
	if err != nil {
		return err
	} else if large != nil && size > smallLink {
		address, _ := admission.AddressOf(s.Conn().RemoteMultiaddr())
		defer large.Enter(address, func() { go func() { _ = s.Reset() }() })()
	}
	return frame.Read(io.MultiReader(bytes.NewReader(binary.AppendUvarint(nil, size)), s), maxLink, link)
}

type byteReader struct{ io.Reader }

func (r byteReader) ReadByte() (byte, error) {
	var b [1]byte
	_, err := io.ReadFull(r, b[:])
	return b[0], err
}

package byzskip

import (
	"errors"
	"path/filepath"
	"time"

	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file keeps the roster beside the credential, so that certificates stay ended
// even if all members restart with the authority down.

const (
	rosterFile    = "roster.json"
	rosterVersion = 1
	// rosterRest spares the disk in a network of much churn.
	rosterRest = time.Minute
)

type savedRoster struct {
	Version int
	Pages   []savedPage
	// Overlooked are pages of earlier editions, with endings that a restored authority lacks.
	Overlooked []savedPage `json:",omitempty"`
}

type savedPage struct{ Payload, Signature []byte }

func savedPages(pages []*pb.Signed) (saved []savedPage) {
	for _, p := range pages {
		saved = append(saved, savedPage{p.Payload, p.Signature})
	}
	return saved
}

func signedPages(saved []savedPage) (pages []*pb.Signed) {
	for _, p := range saved {
		pages = append(pages, &pb.Signed{Payload: p.Payload, Signature: p.Signature})
	}
	return pages
}

func (n *Node) rosterPath() string { return filepath.Join(filepath.Dir(n.credentialFile), rosterFile) }

// loadRoster only logs a failure, since every neighbour has the same pages.
func (n *Node) loadRoster() {
	saved, err := atomicfile.LoadJSON[savedRoster](n.rosterPath(), rosterVersion)
	if err == nil {
		err = n.driver.AddRoster(signedPages(saved.Pages), signedPages(saved.Overlooked))
	}
	if errors.Is(err, atomicfile.ErrDamaged) {
		log.Errorf("%s: the roster is fetched again", atomicfile.SetAside(n.rosterPath()))
	} else if err != nil {
		log.Warnw("the saved roster is of no use, and is fetched again", "path", n.rosterPath(), "err", err)
	}
}

// keepRosterSaved saves once more when the node closes.
func (n *Node) keepRosterSaved(saved *roster.Roster) {
	for open := true; open; {
		open = clock.SleepOr(n.ctx, time.Hour, n.rosterChanged)
		r := n.driver.Roster()
		if r == saved {
			continue
		}
		file := savedRoster{rosterVersion, savedPages(r.Pages()), savedPages(r.Overlooked())}
		if err := atomicfile.SaveJSON(n.rosterPath(), file); err != nil {
			log.Errorw("cannot save the roster", "err", err)
		}
		saved = r
		clock.Sleep(n.ctx, rosterRest)
	}
}

package member

import (
	"context"
	"errors"
	"time"

	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file keeps the roster beside the credential, so that certificates stay ended
// even if all members restart with the authority down.

const (
	rosterFile    = "roster.json"
	rosterVersion = 1
	// rosterRest spares the disk in a network of much churn. A revocation does not wait for it.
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

// loadRoster only logs a failure, since every neighbour has the same pages.
func (f *files) loadRoster(state *trust.State) *trust.State {
	path := f.path(rosterFile)
	saved, err := atomicfile.LoadJSON[savedRoster](path, rosterVersion)
	if errors.Is(err, atomicfile.ErrDamaged) {
		log.Errorf("%s: the roster is fetched again", atomicfile.SetAside(path))
		return state
	}
	if err == nil {
		state, err = trust.Merge(state, trust.News{Pages: signedPages(saved.Pages), Earlier: signedPages(saved.Overlooked)})
	}
	if err != nil {
		log.Warnw("the saved roster is of no use, and is fetched again", "path", path, "err", err)
	}
	return state
}

// KeepRosterSaved runs until ctx ends, and then saves once more.
func (m *Membership) KeepRosterSaved(ctx context.Context) {
	if m.files.credential == "" {
		return
	}
	defer func() { m.files.saveRoster(m.Trust().Roster()) }()
	var rested time.Time
	for ctx.Err() == nil {
		s := m.current.Load()
		r, wait := s.trust.Roster(), time.Hour
		switch {
		case r == m.files.roster:
		case time.Now().Before(rested) && !r.RevokesMore(m.files.roster):
			wait = time.Until(rested)
		default:
			m.files.saveRoster(r)
			rested = time.Now().Add(rosterRest)
		}
		clock.SleepOr(ctx, wait, s.outdated)
	}
}

func (f *files) saveRoster(r *roster.Roster) {
	if r == f.roster {
		return
	}
	f.roster = r
	file := savedRoster{rosterVersion, savedPages(r.Pages()), savedPages(r.Overlooked())}
	if err := atomicfile.SaveJSON(f.path(rosterFile), file); err != nil {
		log.Errorw("cannot save the roster", "err", err)
	}
}

package circuit

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/sealed"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	// maxAge is how much older than our own last word from the authority an nCert may be, and
	// still show by itself that a slot is vacant. A relay gets a new one every ten minutes.
	maxAge = 25 * time.Minute
	// newest is the same for one that goes against the roster while the authority is down.
	newest     = 11 * time.Minute
	maxSectors = 64
	// confirmTimeout is how long a path waits for the authority, and unreachableFor how
	// long others then do not.
	confirmTimeout = 10 * time.Second
	unreachableFor = 30 * time.Second
)

var errBetterOwner = fmt.Errorf("%w: the authority knows a better one", ncert.ErrFalseOwner)

// A Fetch brings the nCertSet of the relay at or next to a key.
type Fetch func(*pb.Prove) (*pb.Signed, error)

// Verify returns the relay at or before a key.
func (c *Client) Verify(ctx context.Context, key cert.Key, fetch Fetch) (Relay, error) {
	proof, err := c.fetchProof(key, fetch)
	if err != nil {
		return Relay{}, err
	}
	if proof.Owner.Key != key {
		if owner, err := c.confirm(ctx, key, proof); err != nil {
			return Relay{}, err
		} else if owner.ID != proof.Owner.ID {
			return Relay{}, errBetterOwner
		}
	}
	return Relay{proof.Owner.Key, proof.Owner.ID}, nil
}

func (c *Client) fetchProof(key cert.Key, fetch Fetch) (ncert.Proof, error) {
	nonce, asked := pathing.RandomBytes(wire.NonceSize), c.view.Now()
	set, err := fetch(&pb.Prove{Key: []byte(key), Nonce: nonce})
	if err != nil {
		return ncert.Proof{}, err
	}
	defer metrics.CircuitStep("verify set")()
	proof, err := c.view.Verifier().Set(set, key, nonce, asked, c.view.Now())
	if err == nil && c.view.Ended(proof.Accused.Holder) {
		err = errors.New("the nCertSet's maker has left or been revoked")
	}
	return proof, err
}

// confirm returns the owner of a key that a proof shows nobody to have. It asks the authority
// if the proof has holes, is old, or goes against the roster.
func (c *Client) confirm(ctx context.Context, key cert.Key, proof ncert.Proof) (ncert.Neighbour, error) {
	roster, age := c.view.Roster(), c.view.State.Read().Enlisted.Sub(proof.Accused.Issued)
	sound := proof.Holes == 0 && age <= maxAge
	// A quiet member has probably stopped, and then is rightly off the ring.
	listed := slices.ContainsFunc(roster.HeardAround(key, 2), func(m *cert.Certificate) bool { return m.Key == key })
	if sound && !listed {
		return proof.Owner, nil
	}
	owner, err := c.sectors.owner(ctx, key, proof, c.askForSector)
	switch {
	case err == nil:
		return owner, nil
	// A listed member may have stopped since. Without the authority, one good witness will do.
	case sound && age <= newest, !listed && roster.Len() > 0:
		return proof.Owner, nil
	}
	return owner, fmt.Errorf("the nCertSet of %s is old or has holes, and the authority cannot be asked about it: %w",
		proof.Accused.Holder.Key, err)
}

// askForSector cannot have its own relays' proofs confirmed, since that is what it is for. It
// need not: they can neither read the request nor alter the answer.
func (c *Client) askForSector(ctx context.Context, key cert.Key) (*sector, error) {
	defer metrics.CircuitStep("hole query")()
	reply, err := c.ask(ctx, true, func(sealed.Context) *pb.SealedRequest {
		return &pb.SealedRequest{Body: &pb.SealedRequest_Sector{Sector: []byte(key)}}
	})
	if err != nil {
		return nil, err
	}
	s := &sector{
		core.Range{Lo: cert.Key(reply.Sector.GetLo()), Hi: cert.Key(reply.Sector.GetHi())},
		ncert.Neighbours(reply.Sector.GetRelays()), time.Now(),
	}
	if len(s.relays) == 0 {
		return nil, errors.New("the authority knows of no relays")
	}
	return s, nil
}

// A sector is the authority's word on the relays in a stretch of the ring.
type sector struct {
	keys   core.Range
	relays []ncert.Neighbour
	at     time.Time
}

// sectors asks for one at a time, as many paths may wait for the same.
type sectors struct {
	turn chan struct{} // is held, in place of a lock, across the asking

	latest []*sector
	err    error
	failed time.Time
}

func newSectors() *sectors { return &sectors{turn: make(chan struct{}, 1)} }

func (s *sectors) owner(
	ctx context.Context, key cert.Key, proof ncert.Proof, ask func(context.Context, cert.Key) (*sector, error),
) (ncert.Neighbour, error) {
	began := time.Now()
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
	case <-ctx.Done():
		return ncert.Neighbour{}, ctx.Err()
	}
	// An answer is as good as an nCertDlv of the same age, but only a new one refutes a proof.
	if i := slices.IndexFunc(s.latest, func(known *sector) bool { return known.keys.Contains(key) }); i >= 0 {
		known := s.latest[i]
		owner := ncert.OwnerAmong(known.relays, key)
		if known.at.After(began) || owner.ID == proof.Owner.ID && time.Since(known.at) < proof.Accused.Interval {
			return owner, nil
		}
	}
	if s.err != nil && time.Since(s.failed) < unreachableFor {
		return ncert.Neighbour{}, s.err
	}
	asking, cancel := context.WithTimeout(ctx, confirmTimeout)
	defer cancel()
	fresh, err := ask(asking, key)
	if ctx.Err() == nil {
		s.err, s.failed = err, time.Now()
	}
	if err != nil {
		return ncert.Neighbour{}, err
	}
	s.latest = slices.Insert(s.latest[:min(len(s.latest), maxSectors-1)], 0, fresh)
	return ncert.OwnerAmong(fresh.relays, key), nil
}

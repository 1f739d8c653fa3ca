package adversary

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/overlay"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file makes faulty members the providers of what others have added. Their announcements
// are valid, since nothing in one shows that its publisher has the block.

const (
	// maxUnclaimed bounds the blocks that wait for one member to claim them.
	maxUnclaimed = 1 << 14
	claimTimeout = 10 * time.Second
)

// emptyHanded are the ruses that say HAVE and need no stock: without any, [Quit] stays
// silent. [Return] would cut the member's links in the overlay too.
var emptyHanded = []Ruse{Quit, Boast, Recant, Garble}

// Withhold has the member claim each block whose announcement the coalition sees from
// now on, say that it has any block, and send none. The i-th faulty member gets a ruse
// of its own. Call it at most once.
func (m *Member) Withhold(i int) *Withholder {
	m.withholder = Withhold(m.Host, emptyHanded[i%len(emptyHanded)], nil, nil)
	overheard := m.coalition.subscribe()
	m.work.Go(func() {
		for {
			select {
			case block := <-overheard:
				blocks := []catalogue.Fingerprint{block}
				for range len(overheard) {
					blocks = append(blocks, <-overheard)
				}
				m.Claim(m.work, blocks)
			case <-m.work.Done():
				return
			}
		}
	})
	return m.withholder
}

// Claim announces the member as a provider of some blocks. It goes straight to the owners
// that it knows of, since most attacks leave a member unable to route.
func (m *Member) Claim(ctx context.Context, blocks []catalogue.Fingerprint) {
	ctx, cancel := context.WithTimeout(ctx, claimTimeout)
	defer cancel()
	var sending sync.WaitGroup
	for some := range slices.Chunk(blocks, catalogue.MaxRun) {
		put := &pb.Put{Parcel: Announce(overlay.Identity{Book: m.Book}, records.MaxLifetime, some...), Ranges: Everywhere}
		owners := map[peer.ID]bool{}
		for _, block := range some {
			for _, owner := range m.keepers(catalogue.KeyAt(block.Position())) {
				owners[owner] = true
			}
		}
		for owner := range owners {
			sending.Go(func() { m.put(ctx, owner, put) })
		}
	}
	sending.Wait()
}

// strike carries a strike out, when it is due.
func (m *Member) strike(s Strike) {
	if !clock.Sleep(m.work, s.After) {
		return
	}
	ctx, cancel := context.WithTimeout(m.work, claimTimeout)
	defer cancel()
	owners := map[peer.ID]bool{}
	for _, position := range s.At {
		for _, owner := range m.keepers(catalogue.KeyAt(position)) {
			owners[owner] = true
		}
	}
	var sending sync.WaitGroup
	for owner := range owners {
		sending.Go(func() {
			for _, put := range s.Puts {
				m.put(ctx, owner, put)
			}
		})
	}
	sending.Wait()
}

// keepers returns the other owners of a key at all its places, without the accomplices
// that would keep no record.
func (m *Member) keepers(key cert.Key) []peer.ID {
	owners := map[peer.ID]bool{}
	k, neighbours := m.Charter().K, m.View().Table.Neighbours()
	for p := range records.Places {
		// In a young network the table is ahead of the roster.
		known := slices.Concat(m.Trust().Roster().Around(p.Of(key), k), neighbours)
		for _, owner := range core.Window(k, known, p.Of(key)) {
			if owner.Peer != m.Host.ID() && (m.Attack == Withholding || !m.coalition.has(owner)) {
				owners[owner.Peer] = true
			}
		}
	}
	return slices.Collect(maps.Keys(owners))
}

// put gives up on an owner that fails: the others will do.
func (m *Member) put(ctx context.Context, owner peer.ID, put *pb.Put) {
	s, err := m.NewStream(ctx, m.Self(), owner, wire.CataloguesProtocol)
	if err == nil {
		_ = frame.Call(ctx, s, &pb.CatalogueRequest{Body: &pb.CatalogueRequest_Put{Put: put}}, new(pb.CatalogueReply), catalogue.MaxMessage)
	}
}

// subscribe returns the blocks that the coalition overhears from now on.
func (c *Coalition) subscribe() <-chan catalogue.Fingerprint {
	c.mu.Lock()
	defer c.mu.Unlock()
	blocks := make(chan catalogue.Fingerprint, maxUnclaimed)
	c.claimants = append(c.claimants, blocks)
	return blocks
}

// overhear notes the blocks that a parcel announces, and tells every withholder of each once.
func (c *Coalition) overhear(parcel *pb.Parcel) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, run := range parcel.GetRuns() {
		for _, s := range run.GetSlices() {
			for raw := range slices.Chunk(s.GetFingerprints(), len(catalogue.Fingerprint{})) {
				var block catalogue.Fingerprint
				copy(block[:], raw)
				if known, _ := c.overheard.ContainsOrAdd(block.Position(), block); !known {
					c.tellClaimants(block)
				}
			}
		}
	}
}

func (c *Coalition) tellClaimants(block catalogue.Fingerprint) {
	for _, claimant := range c.claimants {
		select {
		case claimant <- block:
		default:
		}
	}
}

package adversary

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file makes faulty members the providers of what others have added. Their records
// are valid, since nothing in a record shows that its publisher has the block.

const (
	// maxUnclaimed bounds the keys that wait for one member to claim them.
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
			case key := <-overheard:
				keys := []cert.Key{key}
				for range len(overheard) {
					keys = append(keys, <-overheard)
				}
				m.Claim(m.work, keys)
			case <-m.work.Done():
				return
			}
		}
	})
	return m.withholder
}

// Claim announces the member as a provider under the keys of some blocks. It goes
// straight to the owners that it knows of, since most attacks leave a member unable to route.
func (m *Member) Claim(ctx context.Context, keys []cert.Key) {
	self, drafts := m.Self(), make([]*pb.Record, len(keys))
	for i, key := range keys {
		drafts[i] = &pb.Record{Kind: pb.RecordKind_PROVIDER, Key: []byte(key)}
	}
	_ = wire.SignRecords(infallible{m}, self.Certificate, m.Now().Add(records.MaxLifetime), drafts)
	shares := map[peer.ID][]*pb.Record{}
	for _, r := range drafts {
		for _, owner := range m.keepers(cert.Key(r.Key)) {
			shares[owner] = append(shares[owner], r)
		}
	}
	ctx, cancel := context.WithTimeout(ctx, claimTimeout)
	defer cancel()
	var sending sync.WaitGroup
	for owner, share := range shares {
		sending.Go(func() { m.put(ctx, owner, share) })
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
func (m *Member) put(ctx context.Context, owner peer.ID, share []*pb.Record) {
	s, err := m.NewStream(ctx, m.Self(), owner, wire.RecordsProtocol)
	if err != nil {
		return
	}
	defer s.Close()
	for page := range slices.Chunk(share, records.PageRecords) {
		put := &pb.RecordsRequest_Put{Put: &pb.Records{Publishers: [][]byte{m.Self().Bytes()}, Records: page}}
		if frame.Exchange(ctx, s, &pb.RecordsRequest{Body: put}, new(pb.RecordsReply), wire.MaxFrame) != nil {
			return
		}
	}
}

// subscribe returns the keys that the coalition overhears from now on.
func (c *Coalition) subscribe() <-chan cert.Key {
	c.mu.Lock()
	defer c.mu.Unlock()
	keys := make(chan cert.Key, maxUnclaimed)
	c.claimants = append(c.claimants, keys)
	return keys
}

// overhear tells every withholder of the blocks that a request announces, once for each block.
func (c *Coalition) overhear(request *pb.RecordsRequest) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.claimants) == 0 {
		return
	}
	for _, r := range request.GetPut().GetRecords() {
		if r.Kind != pb.RecordKind_PROVIDER {
			continue
		}
		if known, _ := c.overheard.ContainsOrAdd(cert.Key(r.Key), struct{}{}); known {
			continue
		}
		for _, claimant := range c.claimants {
			select {
			case claimant <- cert.Key(r.Key):
			default:
			}
		}
	}
}

// An eavesdropper is the filter of a member on a real host, where there are blocks to claim.
type eavesdropper struct{ *Adversary }

func (e eavesdropper) Inbound(t *core.Table, from *cert.Certificate, msg core.Message) (bool, []core.Send) {
	if f, ok := msg.(*core.Forward); ok && f.Service == wire.RecordsService && !e.coalition.has(f.Origin) {
		if request := new(pb.RecordsRequest); proto.Unmarshal(f.Payload, request) == nil {
			e.coalition.overhear(request)
		}
	}
	return e.Adversary.Inbound(t, from, msg)
}

package admission

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/vote"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A Member is what a voter needs of the overlay node that it is part of.
type Member interface {
	Host() host.Host
	Charter() *cert.Charter
	Self() cert.Contact
	Now() time.Time
	Table() (*core.Table, <-chan struct{})
	Contact(*cert.Certificate) cert.Contact
	NewStream(context.Context, peer.ID, protocol.ID) (network.Stream, error)
	SetStreamHandler(protocol.ID, int, func(*cert.Certificate, network.Stream))

	// Owners looks a key up.
	Owners(context.Context, cert.Key) []*cert.Certificate
	// Authority says where the authority listens.
	Authority() peer.AddrInfo
}

// Voters are those who vote on one ticket.
type Voters struct {
	Registrars []*cert.Certificate
	Jurors     []*cert.Certificate
	// Keepers are the other owners of the seat that the locating member has, if any.
	Keepers []*cert.Certificate
}

// Locate finds the voters. Each member does so for itself, so that the newcomer
// has no say in who they are.
func Locate(ctx context.Context, m Member, t *Ticket) (v Voters) {
	ctx, cancel := context.WithTimeout(ctx, locateTimeout)
	defer cancel()
	var lookups sync.WaitGroup
	windows := make([][]*cert.Certificate, m.Charter().Registrars)
	for j := range windows {
		lookups.Go(func() { windows[j] = m.Owners(ctx, t.Address.seat(t.network, j)) })
	}
	v.Jurors = m.Owners(ctx, t.Jury)
	lookups.Wait()

	var panel []peer.ID
	for _, window := range windows {
		panel = vote.Seat(panel, peers(window))
		if len(panel) > len(v.Registrars) {
			seated := panel[len(panel)-1]
			v.Registrars = append(v.Registrars, window[slices.Index(peers(window), seated)])
			if seated == m.Host().ID() {
				v.Keepers = window
			}
		}
	}
	return v
}

// Send gives a message to each of the members but ourselves, as far as it can.
func Send(ctx context.Context, m Member, to []*cert.Certificate, msg *pb.VoteMessage) {
	var sends sync.WaitGroup
	for _, id := range peers(to) {
		if id == m.Host().ID() {
			continue
		}
		sends.Go(func() {
			ctx, cancel := context.WithTimeout(ctx, judgementWait)
			defer cancel()
			s, err := m.NewStream(ctx, id, wire.VoteProtocol)
			if err == nil {
				err = frame.Post(ctx, s, msg)
			}
			if err != nil {
				log.Debugw("cannot reach a voter", "peer", id, "err", err)
			}
		})
	}
	sends.Wait()
}

func peers(members []*cert.Certificate) []peer.ID {
	ids := make([]peer.ID, len(members))
	for i, m := range members {
		ids[i] = m.Peer
	}
	return ids
}

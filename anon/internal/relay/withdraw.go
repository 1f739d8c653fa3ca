package relay

import (
	"context"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// withdrawTimeout is all that a missing authority delays a stop.
const withdrawTimeout = time.Second

// withdraw takes us off the ring of relays. The authority takes our own word at once, but drops
// only so many relays on that of their neighbours.
func (s *Standing) withdraw() {
	if s.NCert() == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), withdrawTimeout)
	defer cancel()
	request := &pb.NeighbourhoodRequest{Body: &pb.NeighbourhoodRequest_Departed{Departed: []byte(s.overlay.Host().ID())}}
	if _, err := s.callAuthority(ctx, request); err != nil {
		log.Debugw("cannot withdraw from the ring of relays", "err", err)
	}
}

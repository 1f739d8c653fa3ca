package roster

import (
	"context"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	// Timeout bounds one call, at either end.
	Timeout = 15 * time.Second

	replyBytes = 256 << 10
	maxReply   = 2 * replyBytes
	maxMark    = 64

	// What one peer may fetch. The burst is the roster of some 30,000 members.
	bytesPerSecond = 32 << 10
	byteBurst      = 4 << 20
	callCost       = 1 << 10
)

// after returns the first pages that the holder of a mark lacks.
func (r *Roster) after(m Mark) []*pb.Signed {
	if !r.Mark().After(m) {
		return nil
	}
	pages := r.pages
	if m.Edition == r.edition {
		pages = pages[m.Pages:]
	}
	return oneReply(pages)
}

// Revoking returns the pages that revoke a peer, as far as one reply has room: for some 5,000.
func (r *Roster) Revoking() []*pb.Signed { return oneReply(r.revoking) }

func oneReply(pages []*pb.Signed) []*pb.Signed {
	bytes := 0
	for i := range pages {
		bytes += size(pages[i : i+1])
		if bytes > replyBytes {
			return pages[:i]
		}
	}
	return pages
}

// A Server hands out pages, at a bounded rate to each peer.
type Server struct {
	current func() *Roster
	pace    *limit.Rates[peer.ID]
}

// NewServer returns a server of the roster that current returns.
func NewServer(current func() *Roster) *Server {
	return &Server{current, limit.NewRates[peer.ID](bytesPerSecond, byteBurst)}
}

// Serve answers a stream whose hello has been verified, and closes it.
func (srv *Server) Serve(ctx context.Context, s network.Stream) error {
	return frame.Serve(ctx, s, Timeout, func(ctx context.Context) error {
		var mark pb.RosterMark
		if err := frame.Read(s, maxMark, &mark); err != nil {
			return err
		}
		current := srv.current()
		pages := current.after(MarkOf(&mark))
		if err := srv.pace.For(s.Conn().RemotePeer()).WaitN(ctx, callCost+size(pages)); err != nil {
			return err
		}
		return frame.Write(s, &pb.RosterPages{Pages: pages, Edition: current.edition})
	})
}

// A Reply is what [Fetch] has brought. Nothing in it is verified yet.
type Reply struct {
	Pages []*pb.Signed
	// Full says that the peer may have more.
	Full bool
	// Edition is the peer's own, or zero if it does not say.
	Edition uint64
}

// Fetch asks for the pages after a mark on a stream that has said hello, and closes it.
func Fetch(ctx context.Context, s network.Stream, after Mark) (Reply, error) {
	var reply pb.RosterPages
	if err := frame.Call(ctx, s, after.Wire(), &reply, maxReply); err != nil {
		return Reply{}, err
	}
	return Reply{Pages: reply.Pages, Full: size(reply.Pages) > replyBytes-2*pageBytes, Edition: reply.Edition}, nil
}

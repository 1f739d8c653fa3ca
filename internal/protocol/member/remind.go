package member

import (
	"context"
	"math/rand/v2"
	"time"

	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file tells a restored authority what it has signed since its backup.

const (
	// reportSpacing, times the members, is the longest [Membership.ReportDelay].
	reportSpacing = 20 * time.Millisecond
	remindPause   = 15 * time.Second
)

// ReportDelay spreads the calls of nodes that hear the same news at once.
func (m *Membership) ReportDelay() time.Duration {
	return rand.N(time.Duration(1+m.Trust().Roster().Len()) * reportSpacing)
}

// KeepReminding hands back what an edition of the roster overlooks, once for each edition, until ctx ends.
func (m *Membership) KeepReminding(ctx context.Context) {
	var reminded uint64
	m.Follow(ctx, nil, func(_, after *trust.State) {
		r := after.Roster()
		if !r.Restored() || r.Mark().Edition == reminded || len(r.Overlooked()) == 0 {
			return
		}
		// In a large network, the first few to call leave the rest nothing to say.
		for pause := min(m.ReportDelay(), remindPause); clock.Sleep(ctx, pause); pause = remindPause {
			err := m.remind(ctx)
			if err == nil {
				reminded = r.Mark().Edition
				return
			}
			log.Infow("cannot tell the restored authority who has left", "err", err)
		}
	})
}

// ShowEdition is for an authority whose editions lie behind ours, so that we pass over its pages. That
// follows a restore on a machine with a slower clock. Once it has seen a page of ours, it signs a later edition.
func (m *Membership) ShowEdition(ctx context.Context) error {
	pages := m.Trust().Roster().Pages()
	if len(pages) == 0 {
		return nil
	}
	return m.returnPage(ctx, pages[0])
}

func (m *Membership) remind(ctx context.Context) error {
	for _, page := range m.Trust().Roster().Overlooked() {
		if err := m.returnPage(ctx, page); err != nil {
			return err
		}
	}
	return nil
}

func (m *Membership) returnPage(ctx context.Context, page *pb.Signed) error {
	ctx, cancel := context.WithTimeout(ctx, roster.Timeout)
	defer cancel()
	s, err := frame.Open(ctx, m.host, m.Authority(), wire.RosterReturnProtocol)
	if err != nil {
		return err
	}
	return frame.Call(ctx, s, page, &emptypb.Empty{}, 1)
}

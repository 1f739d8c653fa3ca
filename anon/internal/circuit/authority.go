package circuit

import (
	"context"
	"errors"
	"fmt"

	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/sealed"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// askers is how many last relays may fail to bring the authority's answer.
const askers = 8

// Ask sends the authority a sealed request, through a circuit that serves nothing else.
// It may call fill more than once, and at the same time.
func (c *Client) Ask(ctx context.Context, fill func(sealed.Context) *pb.SealedRequest) (*pb.SealedReply, error) {
	return c.ask(ctx, false, fill)
}

func (c *Client) ask(ctx context.Context, lenient bool, fill func(sealed.Context) *pb.SealedRequest) (*pb.SealedReply, error) {
	reply, err := task.FirstOf(ctx, askers, func(ctx context.Context) (*pb.SealedReply, error) {
		through, err := c.build(ctx, pathing.Plan{Hops: DefaultHops, Sheltered: true, Lenient: lenient}, 3)
		if err != nil {
			return nil, err
		}
		defer through.Close()
		return through.ask(ctx, fill)
	}, func(*pb.SealedReply) {})
	if err == nil && reply.Error != "" {
		err = fmt.Errorf("the authority refuses: %s", reply.Error)
	}
	return reply, err
}

func (c *Circuit) ask(ctx context.Context, fill func(sealed.Context) *pb.SealedRequest) (*pb.SealedReply, error) {
	ctx, cancel := context.WithTimeout(ctx, wire.AuthorityTimeout+wire.AskTimeout)
	defer cancel()
	box, secrets, err := sealed.Seal(c.client.view.State.Read().SealingKey, fill)
	if err != nil {
		return nil, err
	}
	var answer pb.Blob
	if err := c.Call(ctx, wire.AuthorityService, &pb.Blob{Data: box}, &answer); err != nil {
		return nil, err
	} else if len(answer.Data) == 0 {
		return nil, errors.New("a relay says that the authority does not answer")
	}
	return secrets.OpenReply(answer.Data)
}

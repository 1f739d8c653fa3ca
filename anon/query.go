package anon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/skipstone-net/skipstone/anon/internal/circuit"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	// witnesses is how many last relays make each query, as one could withhold the
	// newest answer.
	witnesses  = 2
	maxAnswers = 256
)

// Query is [byzskip.Node.Query] for the records of package dht, made on our behalf
// by the last relays of two circuits. The relays could have made the answers up, so
// those come without a sender, and the result is empty.
// It is the argument for that package's DHT.Via.
//
// Unless ctx has a label from [Isolate], the circuits serve no other key.
func (n *Node) Query(ctx context.Context, key cert.Key, service string, data []byte, each func(byzskip.Message)) (byzskip.Result, error) {
	if circuit.LabelOf(ctx) == "" {
		ctx = circuit.WithLabel(ctx, circuit.Label("key "+key))
	}
	var (
		mu       sync.Mutex
		queries  sync.WaitGroup
		used     []*Circuit
		answered bool
		errs     []error
	)
	for round := 0; round < 2 && !answered; round++ {
		for range witnesses {
			c, err := n.Circuit(ctx, used...)
			if err != nil {
				queries.Wait()
				if answered {
					break
				}
				return byzskip.Result{}, err
			}
			used = append(used, c)
			queries.Go(func() {
				err := c.query(ctx, &pb.RelayedQuery{Key: []byte(key), Service: service, Payload: data}, func(payload []byte) {
					mu.Lock()
					defer mu.Unlock()
					answered = true
					each(byzskip.Message{Data: payload})
				})
				mu.Lock()
				defer mu.Unlock()
				errs = append(errs, err)
			})
		}
		queries.Wait()
	}
	if ctx.Err() != nil {
		return byzskip.Result{}, ctx.Err()
	} else if !answered {
		return byzskip.Result{}, errors.Join(fmt.Errorf("%w through %d circuits", byzskip.ErrUnanswered, len(used)), errors.Join(errs...))
	}
	return byzskip.Result{}, nil
}

func (c *Circuit) query(ctx context.Context, q *pb.RelayedQuery, each func([]byte)) error {
	ctx, cancel := context.WithTimeout(ctx, wire.QueryTimeout)
	defer cancel()
	conn, err := c.Open(ctx, wire.QueryService)
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	err = frame.Write(conn, q)
	for i := 0; i < maxAnswers && err == nil; i++ {
		var answer pb.Blob
		err = frame.Read(conn, 2*byzskip.MaxPayload, &answer)
		if err == nil {
			each(answer.Data)
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

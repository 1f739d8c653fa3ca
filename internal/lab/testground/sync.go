package testground

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"sync"

	"github.com/gorilla/websocket"
)

// The sync service's messages, as Testground defines them.
type (
	request struct {
		ID        string       `json:"id"`
		Publish   *publication `json:"publish,omitempty"`
		Subscribe *publication `json:"subscribe,omitempty"`
		Barrier   *stateCount  `json:"barrier,omitempty"`
		Signal    *stateCount  `json:"signal_entry,omitempty"`
	}
	publication struct {
		Topic   string          `json:"topic"`
		Payload json.RawMessage `json:"payload,omitempty"`
	}
	stateCount struct {
		State  string `json:"state"`
		Target int    `json:"target,omitempty"`
	}
	response struct {
		ID      string    `json:"id"`
		Error   string    `json:"error"`
		Publish *sequence `json:"publish"`
		// Subscribe is one payload, as JSON.
		Subscribe string    `json:"subscribe"`
		Signal    *sequence `json:"signal_entry"`
	}
	sequence struct {
		Seq int `json:"seq"`
	}
)

// A syncClient is safe for concurrent use.
type syncClient struct {
	conn   *websocket.Conn
	broken chan struct{}

	mu    sync.Mutex
	last  int
	calls map[string]call
}

type call struct {
	responses chan response
	ended     chan struct{}
}

func dialSync(ctx context.Context, addr string) (*syncClient, error) {
	conn, _, err := (&websocket.Dialer{}).DialContext(ctx, "ws://"+addr, nil)
	if err != nil {
		return nil, fmt.Errorf("cannot reach the sync service at %s: %w", addr, err)
	}
	c := &syncClient{conn: conn, broken: make(chan struct{}), calls: map[string]call{}}
	go func() {
		defer close(c.broken)
		for r := (response{}); conn.ReadJSON(&r) == nil; r = (response{}) {
			c.mu.Lock()
			to, ok := c.calls[r.ID]
			c.mu.Unlock()
			if ok {
				select {
				case to.responses <- r:
				case <-to.ended:
				}
			}
		}
	}()
	return c, nil
}

// ask sends a request, and returns its first n responses.
func (c *syncClient) ask(ctx context.Context, r request, n int) (responses []response, err error) {
	to := call{make(chan response), make(chan struct{})}
	c.mu.Lock()
	c.last++
	r.ID = strconv.Itoa(c.last)
	c.calls[r.ID] = to
	err = c.conn.WriteJSON(r)
	c.mu.Unlock()
	defer close(to.ended)
	for err == nil && len(responses) < n {
		select {
		case got := <-to.responses:
			responses = append(responses, got)
			if got.Error != "" {
				err = errors.New(got.Error)
			}
		case <-c.broken:
			err = errors.New("the sync service has gone")
		case <-ctx.Done():
			err = context.Cause(ctx)
		}
	}
	return responses, err
}

package testground

import (
	"context"
	"net/http"
	"sync"

	"github.com/gorilla/websocket"
)

// A syncService stands in for Testground's. A state is a topic of empty payloads.
type syncService struct {
	mu     sync.Mutex
	topics map[string]*topic
}

// NewSyncService returns a stand-in for Testground's sync service.
func NewSyncService() http.Handler { return &syncService{topics: map[string]*topic{}} }

type topic struct {
	payloads []string
	grown    chan struct{} // closed and replaced with each
}

// topic needs s.mu held.
func (s *syncService) topic(name string) *topic {
	if s.topics[name] == nil {
		s.topics[name] = &topic{grown: make(chan struct{})}
	}
	return s.topics[name]
}

func (s *syncService) add(name, payload string) *sequence {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := s.topic(name)
	close(t.grown)
	t.payloads, t.grown = append(t.payloads, payload), make(chan struct{})
	return &sequence{len(t.payloads)}
}

// await returns a topic's n-th payload, counting from 1, unless ctx ends first.
func (s *syncService) await(ctx context.Context, name string, n int) (string, bool) {
	for ctx.Err() == nil {
		s.mu.Lock()
		t := *s.topic(name)
		s.mu.Unlock()
		if n < 1 {
			return "", true
		} else if n <= len(t.payloads) {
			return t.payloads[n-1], true
		}
		select {
		case <-t.grown:
		case <-ctx.Done():
		}
	}
	return "", false
}

func (s *syncService) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	conn, err := (&websocket.Upgrader{}).Upgrade(w, r, nil)
	if err != nil {
		return
	}
	defer conn.Close()
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	var writing sync.Mutex
	reply := func(r response) {
		writing.Lock()
		defer writing.Unlock()
		_ = conn.WriteJSON(r) // the next read fails too
	}
	for {
		var q request
		if conn.ReadJSON(&q) != nil {
			return
		}
		go s.serve(ctx, q, reply)
	}
}

func (s *syncService) serve(ctx context.Context, q request, reply func(response)) {
	switch {
	case q.Publish != nil:
		reply(response{ID: q.ID, Publish: s.add(q.Publish.Topic, string(q.Publish.Payload))})
	case q.Signal != nil:
		reply(response{ID: q.ID, Signal: s.add(q.Signal.State, "")})
	case q.Barrier != nil:
		if _, ok := s.await(ctx, q.Barrier.State, q.Barrier.Target); ok {
			reply(response{ID: q.ID})
		}
	case q.Subscribe != nil:
		for n := 1; ; n++ {
			payload, ok := s.await(ctx, q.Subscribe.Topic, n)
			if !ok {
				return
			}
			reply(response{ID: q.ID, Subscribe: payload})
		}
	default:
		reply(response{ID: q.ID, Error: "the request is empty"})
	}
}

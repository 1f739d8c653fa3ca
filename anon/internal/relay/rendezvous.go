package relay

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"time"

	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A Rendezvous joins a service's circuit to its visitor's. What passes between them is
// under a key of their own. Each host that waits has a stream, which bounds their number.
type Rendezvous struct {
	mu      sync.Mutex
	waiting map[[wire.CookieSize]byte]*table
}

// A table is where one host waits, until its context ends.
type table struct {
	ctx     context.Context
	arrival chan net.Conn
}

func (r *Rendezvous) serve(ctx context.Context, conn net.Conn) {
	var m pb.Meeting
	if frame.Read(conn, maxStep, &m) != nil || len(m.Cookie) != wire.CookieSize {
		return
	}
	cookie := [wire.CookieSize]byte(m.Cookie)
	if !m.Host {
		if t := r.take(cookie); t != nil && frame.Write(conn, &pb.Blob{}) == nil {
			t.arrival <- conn
			select {
			case <-t.ctx.Done():
			case <-ctx.Done():
			}
		}
		return
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	arrive := r.Host(ctx, cookie)
	if frame.Write(conn, &pb.Blob{}) != nil {
		return
	}
	// A host that gives up must not keep its stream's seat. One that has spoken is found out later.
	first := make([]byte, 1)
	spoke := make(chan struct{})
	go func() {
		if _, err := io.ReadFull(conn, first); err != nil {
			cancel()
		}
		close(spoke)
	}()
	visitor, err := arrive()
	if err != nil {
		return
	}
	go func() {
		defer cancel()
		_, _ = io.Copy(conn, visitor)
	}()
	go func() {
		defer cancel()
		<-spoke
		if ctx.Err() == nil {
			_, _ = visitor.Write(first)
			_, _ = io.Copy(visitor, conn)
		}
	}()
	<-ctx.Done()
}

// Host waits with a cookie until ctx ends, and so long keeps the visitor's connection.
// The function that it returns gives that, or gives up after a time.
func (r *Rendezvous) Host(ctx context.Context, cookie [wire.CookieSize]byte) (arrive func() (net.Conn, error)) {
	t := &table{ctx, make(chan net.Conn, 1)}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.waiting == nil {
		r.waiting = map[[wire.CookieSize]byte]*table{}
	}
	if r.waiting[cookie] == nil {
		r.waiting[cookie] = t
		context.AfterFunc(ctx, func() { r.take(cookie) })
	}
	return func() (net.Conn, error) {
		select {
		case visitor := <-t.arrival:
			return visitor, nil
		case <-time.After(wire.MeetingTimeout):
		case <-ctx.Done():
		}
		return nil, errors.New("the visitor has not come")
	}
}

// take returns nil if nobody waits. A cookie is good once.
func (r *Rendezvous) take(cookie [wire.CookieSize]byte) *table {
	r.mu.Lock()
	defer r.mu.Unlock()
	defer delete(r.waiting, cookie)
	return r.waiting[cookie]
}

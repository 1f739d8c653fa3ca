package ports

import (
	"context"
	"io"
	stdlog "log"
	"net"
	"net/http"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// This file takes a visitor's connection to its target.

const dialTimeout = 10 * time.Second

func dialTarget(ctx context.Context, s Service) (net.Conn, error) {
	return (&net.Dialer{Timeout: dialTimeout}).DialContext(ctx, "tcp", s.Target)
}

// route returns the service for the port that a visitor has asked for. One that names
// none gets the one for all ports, or the web's, or the lowest.
func (m *Manager) route(o *offer, asked net.Addr) (Service, bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	_, text, _ := net.SplitHostPort(asked.String())
	port, _ := strconv.Atoi(text)
	choices := []int{port, 0}
	if port == 0 && len(o.services) > 0 {
		choices = []int{0, webPort, int(o.services[0].Port)}
	}
	for _, port := range choices {
		if i := slices.IndexFunc(o.services, func(s Service) bool { return int(s.Port) == port }); i >= 0 {
			return o.services[i], true
		}
	}
	return Service{}, false
}

// welcome refuses the visitor by returning before it has read or written.
func (m *Manager) welcome(o *offer, visitor net.Conn) {
	s, ok := m.route(o, visitor.LocalAddr())
	if !ok {
		return
	}
	// The visitor may be gone while only the target has more to say, or nothing.
	ctx := o.life
	if stream, ok := visitor.(interface{ Context() context.Context }); ok {
		ctx = stream.Context()
	}
	if s.root().Defined() {
		serveHTTP(ctx, visitor, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			// A browser keeps its connection when the name is published anew.
			if now, ok := m.route(o, visitor.LocalAddr()); ok && now.root().Defined() {
				m.Content.Site(s.Name+wire.ServiceSuffix, now.root()).ServeHTTP(w, r)
			} else {
				panic(http.ErrAbortHandler)
			}
		}))
		return
	}
	target, err := dialTarget(ctx, s)
	if err != nil {
		log.Errorw("cannot pass a connection on", "err", err)
		return
	}
	if m.Forbids(target) != nil { // which the status says
		_ = target.Close()
		return
	}
	if m.Exposes(target) {
		_ = target.Close()
		serveHTTP(ctx, visitor, m.Content.Gateway(s.Name+wire.ServiceSuffix))
		return
	}
	join(ctx, visitor, target)
}

// serveHTTP returns when the connection has ended.
func serveHTTP(ctx context.Context, conn net.Conn, handler http.Handler) {
	ctx, ended := context.WithCancel(ctx)
	defer ended()
	muted := &ownAnswers{Conn: conn}
	server := &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			muted.handled.Store(true)
			handler.ServeHTTP(w, r)
		}),
		ReadHeaderTimeout: 30 * time.Second, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 32 << 10,
		DisableGeneralOptionsHandler: true,                          // its answer has a date
		ErrorLog:                     stdlog.New(io.Discard, "", 0), // strangers could fill it
		ConnState: func(_ net.Conn, state http.ConnState) {
			switch state {
			case http.StateActive:
				muted.handled.Store(false)
			case http.StateClosed:
				ended()
			}
		},
	}
	defer server.Close()
	_ = server.Serve(&oneConn{conn: muted, ctx: ctx})
}

// ownAnswers replaces what net/http says without asking a handler, as that may have the time.
// It always hangs up afterwards.
type ownAnswers struct {
	net.Conn
	handled atomic.Bool
}

func (c *ownAnswers) Write(p []byte) (int, error) {
	if c.handled.Load() {
		return c.Conn.Write(p)
	}
	_, _ = io.WriteString(c.Conn, "HTTP/1.1 400 Bad Request\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")
	return 0, net.ErrClosed
}

// oneConn is a listener that has one connection, and closes when ctx ends.
type oneConn struct {
	conn  net.Conn
	ctx   context.Context
	taken bool
}

func (l *oneConn) Accept() (net.Conn, error) {
	if !l.taken {
		l.taken = true
		return l.conn, nil
	}
	<-l.ctx.Done()
	return nil, net.ErrClosed
}

func (l *oneConn) Close() error   { return nil }
func (l *oneConn) Addr() net.Addr { return l.conn.LocalAddr() }

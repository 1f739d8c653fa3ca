package service

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"sync"
	"time"

	"github.com/libp2p/go-yamux/v5"

	"github.com/skipstone-net/skipstone/anon/internal/cell"
	"github.com/skipstone-net/skipstone/anon/internal/mux"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is the two ends of one connection in a meeting.

// ErrRefused means that the service has answered, and does not take the connection.
var ErrRefused = errors.New("the service refuses the connection")

const (
	maxConnect     = 64 // bytes
	connectTimeout = 30 * time.Second
)

// offer gives a stream to Accept.
func (l *Listener) offer(s *mux.Stream, ports bool) {
	conn := &accepted{Stream: s, addr: l.Addr()}
	if !ports {
		conn.answered.Do(func() {})
	} else {
		var connect pb.Connect
		_ = s.SetReadDeadline(time.Now().Add(connectTimeout))
		if frame.Read(s, maxConnect, &connect) != nil || connect.Port > math.MaxUint16 {
			_ = s.Reset()
			return
		}
		_ = s.SetReadDeadline(time.Time{})
		if connect.Port != 0 {
			conn.addr = cell.Addr(fmt.Sprint(l.Addr(), ":", connect.Port))
		}
	}
	select {
	case l.conns <- conn:
	case <-s.Context().Done():
	}
}

// accepted tells a visitor that waits whether it is refused, by what is first done with it.
type accepted struct {
	*mux.Stream
	addr     net.Addr
	answered sync.Once
}

func (c *accepted) answer(refused bool) {
	c.answered.Do(func() { _ = frame.Write(c.Stream, &pb.Connected{Refused: refused}) })
}

func (c *accepted) LocalAddr() net.Addr { return c.addr }

func (c *accepted) Read(p []byte) (int, error) {
	c.answer(false)
	return c.Stream.Read(p)
}

func (c *accepted) Write(p []byte) (int, error) {
	c.answer(false)
	return c.Stream.Write(p)
}

func (c *accepted) CloseWrite() error {
	c.answer(false)
	return c.Stream.CloseWrite()
}

func (c *accepted) Close() error {
	c.answer(true)
	return c.Stream.Close()
}

type dialled struct {
	*yamux.Stream
	addr net.Addr
}

func (c dialled) RemoteAddr() net.Addr { return c.addr }

// connect opens a connection in a session.
func (s *session) connect(ctx context.Context, port uint16) (net.Conn, error) {
	stream, err := s.mux.OpenStream(ctx)
	if err == nil && s.ports {
		ctx, cancel := context.WithTimeout(ctx, connectTimeout)
		defer cancel()
		var answer pb.Connected
		stop := context.AfterFunc(ctx, func() { _ = stream.Reset() })
		err = frame.Write(stream, &pb.Connect{Port: uint32(port)})
		if err == nil {
			err = frame.Read(stream, maxConnect, &answer)
		}
		if !stop() || err != nil || answer.Refused {
			_ = stream.Reset()
			err = errors.Join(ctx.Err(), err)
			if err == nil {
				return nil, ErrRefused
			}
		}
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrOffline, err)
	}
	return dialled{stream, s.addr}, nil
}

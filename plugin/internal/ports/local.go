package ports

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"time"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/paste"
)

// maxConns is how many connections one port or service has at once. More wait.
const maxConns = 1024

// hostPort completes an address. No host means loopback.
func hostPort(text string, lowest uint16) (string, error) {
	e, err := paste.ParseEndpoint(text)
	if err != nil || !e.HasPort || e.Port < lowest {
		return "", fmt.Errorf("%q is not HOST:PORT, such as 127.0.0.1:8080", text)
	}
	e.Host = cmp.Or(e.Host, "127.0.0.1")
	return e.String(), nil
}

func listenAt(address string) (net.Listener, error) {
	address, err := hostPort(address, 0)
	if err != nil {
		return nil, err
	}
	l, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%w: choose another address", err)
	}
	return l, nil
}

func (m *Manager) dial(ctx context.Context, name string) (net.Conn, error) {
	conn, err := m.Node.DialContext(ctx, "tcp", name)
	if errors.Is(err, anon.ErrOwnerChanged) {
		err = fmt.Errorf("%w, with `ipfs skipstone service forget`", err)
	}
	return conn, err
}

// Forward opens a local port that leads to a service, and returns its address. It
// reaches the service first, as a port has no way to say why it cannot.
func (m *Manager) Forward(ctx context.Context, name, address string) (string, error) {
	if _, _, err := cutPort(name); err != nil {
		return "", err
	}
	l, err := listenAt(address)
	if err != nil {
		return "", err
	}
	// The meeting is to serve the port too, so it does not take the command's label.
	reaching, cancel := context.WithCancel(m.work)
	defer cancel()
	defer context.AfterFunc(ctx, cancel)()
	// A service may be there before its target, so a refusal counts only for a port that is named.
	if conn, err := m.dial(reaching, name); err == nil {
		_ = conn.Close()
	} else if !errors.Is(err, anon.ErrRefused) || strings.Contains(name, ":") {
		return "", errors.Join(err, l.Close())
	}
	m.serve(m.work, l, func(near net.Conn) {
		if far, err := m.dial(m.work, name); err == nil {
			join(m.work, near, far)
		} else {
			log.Errorw("cannot pass a connection on", "err", err)
		}
	})
	return l.Addr().String(), nil
}

func closeWrite(conn net.Conn) error {
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return conn.Close()
}

// serve accepts in the background, and closes l if the manager is closed already.
func (m *Manager) serve(ctx context.Context, l net.Listener, handle func(net.Conn)) {
	if !m.work.Go(func() { accept(ctx, l, handle) }) {
		_ = l.Close()
	}
}

// accept handles each of l's connections, and closes them all when ctx ends.
func accept(ctx context.Context, l net.Listener, handle func(net.Conn)) {
	defer context.AfterFunc(ctx, func() { _ = l.Close() })()
	for slots := make(chan struct{}, maxConns); ; {
		slots <- struct{}{}
		conn, err := l.Accept()
		if err != nil {
			<-slots
			if errors.Is(err, net.ErrClosed) || !clock.Sleep(ctx, time.Second) {
				return
			}
			continue
		}
		go func() {
			defer func() { <-slots }()
			defer conn.Close()
			defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
			handle(conn)
		}()
	}
}

// join copies both ways, and then closes far. Either side may stop sending and go on receiving.
func join(ctx context.Context, near, far net.Conn) {
	defer far.Close()
	ended := make(chan bool, 2) // whether in good order
	for _, way := range [][2]net.Conn{{far, near}, {near, far}} {
		go func() {
			_, err := io.Copy(way[0], way[1])
			ended <- errors.Join(err, closeWrite(way[0])) == nil
		}()
	}
	for range 2 {
		select {
		case inOrder := <-ended:
			if !inOrder {
				return
			}
		case <-ctx.Done():
			return
		}
	}
}

package ports

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	stdlog "log"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/armon/go-socks5"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// maxConns is how many connections one port or service has at once. More wait.
const maxConns = 1024

// hostPort completes HOST:PORT, :PORT or PORT. No host means loopback.
func hostPort(text string, lowest uint64) (string, error) {
	address := strings.TrimSpace(text)
	if !strings.Contains(address, ":") {
		address = ":" + address
	}
	host, port, err := net.SplitHostPort(address)
	if n, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil || n < lowest {
		return "", fmt.Errorf("%q is not HOST:PORT, such as 127.0.0.1:8080", text)
	}
	return net.JoinHostPort(cmp.Or(host, "127.0.0.1"), port), nil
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
	conn, err := m.node.DialContext(ctx, "tcp", name)
	if errors.Is(err, anon.ErrOwnerChanged) {
		err = fmt.Errorf("%w, with `ipfs skipstone service forget`", err)
	}
	return conn, err
}

// Forward opens a local port that leads to a service, and returns its address. It
// reaches the service first, as a port has no way to say why it cannot.
func (m *Manager) Forward(ctx context.Context, name, address string) (string, error) {
	l, err := listenAt(address)
	if err != nil {
		return "", err
	}
	conn, err := m.dial(ctx, name)
	if err != nil {
		return "", errors.Join(err, l.Close())
	}
	_ = conn.Close()
	go pipe(m.ctx, l, func(ctx context.Context) (net.Conn, error) { return m.dial(ctx, name) })
	return l.Addr().String(), nil
}

// SOCKS opens a SOCKS5 proxy to hidden services, and returns its address.
func (m *Manager) SOCKS(address string) (string, error) {
	server, err := socks5.New(&socks5.Config{
		Resolver: onlyServices{},
		Rules:    onlyServices{},
		Logger:   stdlog.New(io.Discard, "", 0), // it would log the names that are visited
		Dial: func(_ context.Context, _, address string) (net.Conn, error) {
			conn, err := m.dial(m.ctx, address)
			if err != nil {
				log.Errorw("a proxied connection has failed", "err", errors.Unwrap(err))
				return nil, errors.New("host unreachable")
			}
			return proxied{conn}, nil
		},
	})
	if err != nil {
		return "", err
	}
	l, err := listenAt(address)
	if err != nil {
		return "", err
	}
	go serve(m.ctx, l, func(conn net.Conn) { _ = server.ServeConn(conn) })
	return l.Addr().String(), nil
}

// onlyServices lets through connections to *.skip, and looks nothing up.
type onlyServices struct{}

func (onlyServices) Resolve(ctx context.Context, _ string) (context.Context, net.IP, error) {
	return ctx, nil, nil
}

func (onlyServices) Allow(ctx context.Context, r *socks5.Request) (context.Context, bool) {
	host := strings.TrimSuffix(strings.ToLower(r.DestAddr.FQDN), ".")
	return ctx, r.Command == socks5.ConnectCommand && strings.HasSuffix(host, wire.ServiceSuffix)
}

// proxied has the TCP address and the half-close that the proxy takes for granted.
type proxied struct{ net.Conn }

func (proxied) LocalAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4zero} }
func (p proxied) CloseWrite() error { return closeWrite(p.Conn) }

func closeWrite(conn net.Conn) error {
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return conn.Close()
}

// serve handles each of l's connections, and closes them all when ctx ends.
func serve(ctx context.Context, l net.Listener, handle func(net.Conn)) {
	defer context.AfterFunc(ctx, func() { _ = l.Close() })()
	for slots := make(chan struct{}, maxConns); ; {
		slots <- struct{}{}
		conn, err := l.Accept()
		if err != nil {
			if <-slots; errors.Is(err, net.ErrClosed) || !clock.Sleep(ctx, time.Second) {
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

// pipe joins each of l's connections to one from dial. Either side may stop
// sending and go on receiving.
func pipe(ctx context.Context, l net.Listener, dial func(context.Context) (net.Conn, error)) {
	serve(ctx, l, func(near net.Conn) {
		far, err := dial(ctx)
		if err != nil {
			log.Errorw("cannot pass a connection on", "err", err)
			return
		}
		defer far.Close()
		ended := make(chan bool, 2) // whether in good order
		for _, way := range [][2]net.Conn{{far, near}, {near, far}} {
			go func() {
				_, err := io.Copy(way[0], way[1])
				ended <- errors.Join(err, closeWrite(way[0])) == nil
			}()
		}
		if <-ended {
			<-ended
		}
	})
}

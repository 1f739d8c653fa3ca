package ports

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// This file is SOCKS5 (RFC 1928 and 1929) as far as a proxy needs it that must never resolve
// or dial anything, and that tells users apart without checking them.

const (
	socksVersion = 5
	connect      = 1
	// Methods.
	noPassword   = 0
	withPassword = 2
	noMethod     = 0xff
	// Kinds of address.
	ipv4, domain, ipv6 = 1, 3, 4

	handshakeTimeout = 30 * time.Second
)

type replyCode byte

const (
	succeeded replyCode = iota
	generalFailure
	notAllowed
	networkUnreachable
	hostUnreachable
	connectionRefused
	timedOut
	badCommand
	badAddressKind
)

type dialFunc func(ctx context.Context, address string) (net.Conn, error)

// SOCKS opens a SOCKS5 proxy to hidden services, and returns its address.
func (m *Manager) SOCKS(address string) (string, error) {
	l, err := listenAt(address)
	if err != nil {
		return "", err
	}
	m.serve(m.work, l, func(conn net.Conn) { proxy(m.work, conn, m.dial) })
	return l.Addr().String(), nil
}

func proxy(ctx context.Context, client net.Conn, dial dialFunc) {
	_ = client.SetDeadline(time.Now().Add(handshakeTimeout))
	h := &handshake{conn: client}
	if user, given := h.authenticate(); given {
		ctx = anon.Isolate(ctx, "socks "+user)
	}
	address, code := h.request()
	_ = client.SetDeadline(time.Time{})
	if h.err != nil {
		return
	}
	var service net.Conn
	if code == succeeded {
		var err error
		service, err = dial(ctx, address)
		if err != nil {
			code = codeOf(err)
			log.Errorw("a proxied connection has failed", "err", errors.Unwrap(err)) // without the name
		}
	}
	h.write(socksVersion, byte(code), 0, ipv4, 0, 0, 0, 0, 0, 0)
	if code == succeeded {
		join(ctx, client, service)
	}
}

func codeOf(err error) replyCode {
	for _, known := range []struct {
		err  error
		code replyCode
	}{
		{anon.ErrRefused, connectionRefused}, {anon.ErrUnknownName, hostUnreachable}, {anon.ErrOwnerChanged, notAllowed},
		{anon.ErrOffline, timedOut}, {anon.ErrNoCircuit, networkUnreachable},
	} {
		if errors.Is(err, known.err) {
			return known.code
		}
	}
	return generalFailure
}

// A handshake does nothing more after its first error.
type handshake struct {
	conn io.ReadWriter
	err  error
}

func (h *handshake) read(n int) []byte {
	b := make([]byte, n)
	if h.err == nil {
		_, h.err = io.ReadFull(h.conn, b)
	}
	return b
}

func (h *handshake) counted() []byte { return h.read(int(h.read(1)[0])) }

func (h *handshake) expect(version byte) {
	if h.read(1)[0] != version && h.err == nil {
		h.err = errors.New("not SOCKS5")
	}
}

func (h *handshake) write(b ...byte) {
	if h.err == nil {
		_, h.err = h.conn.Write(b)
	}
}

// authenticate takes any user and password, and asks for them whenever they are offered.
func (h *handshake) authenticate() (credentials string, given bool) {
	h.expect(socksVersion)
	switch methods := h.counted(); {
	case slices.Contains(methods, withPassword):
		h.write(socksVersion, withPassword)
		h.expect(1)
		credentials = fmt.Sprintf("%q %q", h.counted(), h.counted())
		h.write(1, 0)
		return credentials, true
	case slices.Contains(methods, noPassword):
		h.write(socksVersion, noPassword)
	default:
		h.write(socksVersion, noMethod)
		h.err = errors.New("no method in common")
	}
	return "", false
}

// request returns NAME.skip:PORT, or why not.
func (h *handshake) request() (address string, code replyCode) {
	h.expect(socksVersion)
	head, host := h.read(3), ""
	switch head[2] {
	case ipv4:
		h.read(net.IPv4len)
	case ipv6:
		h.read(net.IPv6len)
	case domain:
		host = strings.TrimSuffix(strings.ToLower(string(h.counted())), ".")
	default:
		return "", badAddressKind
	}
	port := binary.BigEndian.Uint16(h.read(2))
	labels, ours := strings.CutSuffix(host, wire.ServiceSuffix)
	name, err := wire.ServiceName(labels[strings.LastIndex(labels, ".")+1:])
	switch {
	case head[0] != connect:
		return "", badCommand
	case !ours:
		return "", notAllowed
	case err != nil:
		return "", hostUnreachable
	}
	return fmt.Sprint(name, wire.ServiceSuffix, ":", port), succeeded
}

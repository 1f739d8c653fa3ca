//go:build unix

package etcdtest

import (
	"bytes"
	"net"
	"strings"
	"sync"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
)

// A Link carries TCP connections to one URL. What it holds up is not lost, but arrives late, as
// after a partition. It is safe for concurrent use.
type Link struct {
	URL string

	listener net.Listener
	mu       sync.Mutex
	changed  sync.Cond
	open     map[*carried]bool
	// held says which connections wait, and deafAfter which get no more replies.
	held      func(first []byte) bool
	deafAfter []byte
}

type carried struct {
	client, server net.Conn
	first          []byte
	deaf           bool
}

// NewLink returns a link on loopback.
func NewLink(to string) *Link {
	scheme, target, _ := strings.Cut(to, "://")
	l := &Link{listener: must(net.Listen("tcp", "127.0.0.1:"+devnet.FreePort())), open: map[*carried]bool{}}
	l.URL, l.changed.L = scheme+"://"+l.listener.Addr().String(), &l.mu
	go func() {
		for client, err := l.listener.Accept(); err == nil; client, err = l.listener.Accept() {
			server, err := net.Dial("tcp", target)
			if err != nil {
				_ = client.Close()
				continue
			}
			c := &carried{client: client, server: server}
			l.change(func() { l.open[c] = true })
			go l.pump(c, client, server)
			go l.pump(c, server, client)
		}
	}()
	return l
}

func (l *Link) change(fn func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	fn()
	l.changed.Broadcast()
}

func (l *Link) pump(c *carried, from, to net.Conn) {
	defer l.change(func() { l.drop(c) })
	for buf := make([]byte, 64<<10); ; {
		n, err := from.Read(buf)
		l.mu.Lock()
		if from == c.client {
			if c.first == nil {
				c.first = bytes.Clone(buf[:n])
			}
			c.deaf = c.deaf || l.deafAfter != nil && bytes.Contains(buf[:n], l.deafAfter)
		}
		for l.open[c] && (l.held != nil && l.held(c.first) || c.deaf && to == c.client) {
			l.changed.Wait()
		}
		l.mu.Unlock()
		if _, failed := to.Write(buf[:n]); err != nil || failed != nil {
			return
		}
	}
}

func (l *Link) drop(c *carried) {
	_, _ = c.client.Close(), c.server.Close()
	delete(l.open, c)
}

// Hold holds up both ways of the connections that begin with a text, which may be empty.
func (l *Link) Hold(with string) {
	l.change(func() { l.held = func(first []byte) bool { return bytes.Contains(first, []byte(with)) } })
}

// Deafen holds up a connection's replies from the first request on that has a text.
func (l *Link) Deafen(after string) { l.change(func() { l.deafAfter = []byte(after) }) }

// Release ends Hold and Deafen.
func (l *Link) Release() { l.change(l.release) }

func (l *Link) release() {
	l.held, l.deafAfter = nil, nil
	for c := range l.open {
		c.deaf = false
	}
}

// Sever is [Link.Release] that first breaks all connections, and loses what was held up.
func (l *Link) Sever() {
	l.change(func() {
		for c := range l.open {
			l.drop(c)
		}
		l.release()
	})
}

// Close ends the link.
func (l *Link) Close() {
	_ = l.listener.Close()
	l.Sever()
}

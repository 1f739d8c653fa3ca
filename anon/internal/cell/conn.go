package cell

import (
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
)

// ErrTampered means that a cell was changed, dropped, repeated or reordered on its way.
var ErrTampered = errors.New("a cell has been tampered with")

// A Link carries cells in order.
type Link interface {
	io.ReadWriteCloser
	SetDeadline(time.Time) error
	SetReadDeadline(time.Time) error
	SetWriteDeadline(time.Time) error
}

// Over returns a stream as a link. Closing it tears the circuit down at once, whatever
// is still queued.
func Over(s network.Stream) Link { return resetOnClose{s} }

type resetOnClose struct{ network.Stream }

func (s resetOnClose) Close() error { return s.Reset() }

// A Conn is the byte stream between a client and the last hop of its circuit. It
// allows one reader and one writer at a time.
type Conn struct {
	Link
	seal, open []func(cell []byte) // in the order in which they apply

	in     []byte // a batch, kept for the connection's life
	cells  []byte // read, and not yet opened
	data   []byte // opened, and not yet taken
	broken error
}

var _ net.Conn = (*Conn)(nil)

// Client returns the client's end of a circuit that has no hops yet.
func Client(link Link) *Conn { return &Conn{Link: link} }

// Extend moves the client's far end on to one more hop. Nothing may be in flight.
func (c *Conn) Extend(h Hop) {
	c.seal = append([]func([]byte){h.Outward.Wrap}, c.seal...)
	c.open = append(c.open, h.Homeward.Unwrap)
}

// End returns a relay's end of a circuit of which it is the last hop.
func End(link Link, h Hop) *Conn {
	return &Conn{Link: link, seal: []func([]byte){h.Homeward.Wrap}, open: []func([]byte){h.Outward.Unwrap}}
}

// Write fills as few cells as it can, and pads the last.
func (c *Conn) Write(p []byte) (written int, err error) {
	buf := buffers.Get().(*[batch * Size]byte)
	defer buffers.Put(buf)
	for len(p) > 0 {
		at, taken := 0, 0
		for ; at < len(buf) && taken < len(p); at += Size {
			cell := buf[at : at+Size]
			n := copy(cell[header:], p[taken:])
			clear(cell[:zeros])
			clear(cell[header+n:])
			binary.BigEndian.PutUint16(cell[zeros:], uint16(n))
			for _, seal := range c.seal {
				seal(cell)
			}
			taken += n
		}
		if _, err := c.Link.Write(buf[:at]); err != nil {
			return written, err
		}
		written, p = written+taken, p[taken:]
	}
	return written, nil
}

// Read returns nothing of a cell that has been tampered with, or of any after it.
func (c *Conn) Read(p []byte) (n int, err error) {
	for n < len(p) && c.broken == nil {
		if len(c.data) == 0 {
			if n > 0 && len(c.cells) == 0 {
				break
			}
			c.broken = c.next()
		}
		copied := copy(p[n:], c.data)
		n, c.data = n+copied, c.data[copied:]
	}
	if n > 0 {
		return n, nil
	}
	return 0, c.broken
}

// Onward waits for a cell. If that is not for this end, it returns all the cells that have
// been read, opened for the next hop, and c is not to be read again.
func (c *Conn) Onward() ([]byte, error) {
	if len(c.data) > 0 || c.broken != nil {
		return nil, c.broken
	}
	c.broken = c.fill()
	if c.broken != nil {
		return nil, c.broken
	}
	cells := c.cells
	c.broken = c.next()
	if c.broken == nil {
		return nil, nil
	}
	for len(c.cells) > 0 {
		c.unseal()
	}
	return cells, nil
}

// fill reads cells if none is left.
func (c *Conn) fill() error {
	if c.in == nil {
		c.in = make([]byte, batch*Size)
	}
	if len(c.cells) == 0 {
		cells, err := readCells(c.Link, c.in)
		if err != nil {
			return err
		}
		c.cells = cells
	}
	return nil
}

func (c *Conn) unseal() []byte {
	cell := c.cells[:Size]
	c.cells = c.cells[Size:]
	for _, open := range c.open {
		open(cell)
	}
	return cell
}

func (c *Conn) next() error {
	if err := c.fill(); err != nil {
		return err
	}
	cell := c.unseal()
	n := int(binary.BigEndian.Uint16(cell[zeros:]))
	if subtle.ConstantTimeCompare(cell[:zeros], make([]byte, zeros)) != 1 || n > maxData {
		return ErrTampered
	}
	c.data = cell[header : header+n]
	return nil
}

// Addr is the address of either end of a circuit, which says nothing.
type Addr string

// Network implements [net.Addr].
func (Addr) Network() string { return "skipstone" }

// String implements [net.Addr].
func (a Addr) String() string { return string(a) }

// LocalAddr implements [net.Conn].
func (*Conn) LocalAddr() net.Addr { return Addr("anonymous") }

// RemoteAddr implements [net.Conn].
func (*Conn) RemoteAddr() net.Addr { return Addr("anonymous") }

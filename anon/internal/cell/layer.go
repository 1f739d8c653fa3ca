// Package cell is the data path of a circuit: cells of one size, in layers of
// encryption that a relay can neither read, alter nor mark.
//
// A layer is a wide-block cipher (Adiantum) whose tweak is chained from cell to
// cell, as in Tor's proposal 261. Changing any bit of a cell, or dropping,
// repeating or reordering one, turns it and every later cell into noise. So there
// is no mark that one relay could make and another take off again. The end of the
// circuit finds no zeros where a cell begins with sixteen, and closes it.
package cell

import (
	"crypto/subtle"
	"encoding/binary"
	"io"
	"sync"

	"lukechampine.com/adiantum"
	"lukechampine.com/adiantum/hbsh"
)

const (
	// Size is that of every cell, at every hop and in both directions.
	Size = 4096

	zeros   = 16
	header  = zeros + 2
	maxData = Size - header
	// batch is how many cells are written or read at once: just under what one
	// libp2p frame holds.
	batch = 15
)

var buffers = sync.Pool{New: func() any { return new([batch * Size]byte) }}

// A Layer is one hop's encryption in one direction. One end calls only Wrap, and
// the other only Unwrap. It is not safe for concurrent use.
type Layer struct {
	cipher *hbsh.HBSH
	tweak  [16 + 8]byte // the chain, and a count of cells
}

func newLayer(key []byte) *Layer { return &Layer{cipher: adiantum.New(key)} }

// Wrap encrypts a cell in place.
func (l *Layer) Wrap(cell []byte) { l.apply(l.cipher.Encrypt, cell) }

// Unwrap decrypts a cell in place.
func (l *Layer) Unwrap(cell []byte) { l.apply(l.cipher.Decrypt, cell) }

func (l *Layer) apply(permute func(block, tweak []byte) []byte, cell []byte) {
	before := [16]byte(cell)
	permute(cell, l.tweak[:])
	subtle.XORBytes(l.tweak[:16], before[:], cell[:16])
	binary.BigEndian.PutUint64(l.tweak[16:], binary.BigEndian.Uint64(l.tweak[16:])+1)
}

// A Hop is the two layers that a client shares with one relay.
type Hop struct{ Outward, Homeward *Layer }

// readCells reads at least one cell, and more if they have come.
func readCells(r io.Reader, buf []byte) ([]byte, error) {
	n, err := io.ReadAtLeast(r, buf, Size)
	if whole := (n + Size - 1) / Size * Size; err == nil && whole > n {
		_, err = io.ReadFull(r, buf[n:whole])
		n = whole
	}
	return buf[:n], err
}

// Relay copies cells through one layer until either side fails. It holds one
// batch, so a slow reader pushes back on the writer.
func Relay(to io.Writer, from io.Reader, transform func(cell []byte)) error {
	buf := buffers.Get().(*[batch * Size]byte)
	defer buffers.Put(buf)
	for {
		cells, err := readCells(from, buf[:])
		if err != nil {
			return err
		}
		for at := 0; at < len(cells); at += Size {
			transform(cells[at : at+Size])
		}
		if _, err := to.Write(cells); err != nil {
			return err
		}
	}
}

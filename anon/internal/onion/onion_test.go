package onion_test

import (
	"bytes"
	"errors"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/anon/internal/onion"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/ibe"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

var (
	master = ibe.NewMasterKey(make([]byte, 32))
	public = must(ibe.ParsePublicKey(master.Public()))
	now    = time.Unix(1e9, 0)
)

func pathOf(n int) (path []onion.Layer, keys []ibe.Key) {
	for i := range uint64(n) {
		path = append(path, onion.Layer{Address: cert.SlotKey(100 + i), Slot: ibe.Identity{Kind: ibe.Slot, Name: string(cert.SlotKey(i))}})
		keys = append(keys, must(ibe.ParseKey(master.Extract(path[i].Slot))))
	}
	return path, keys
}

// shares reports whether two packets have any 8 bytes in a row in common.
func shares(a, b *onion.Packet) bool {
	for i := 0; i+8 <= len(a); i += 4 {
		if bytes.Contains(b[:], a[i:i+8]) {
			return true
		}
	}
	return false
}

func TestEachHopLearnsTheNextAddressAndNoMore(t *testing.T) {
	for hops := 1; hops <= 3; hops++ {
		path, keys := pathOf(hops)
		p := must(onion.Wrap(public, path, now, []byte("hello")))
		for i, key := range keys {
			before := *p
			if _, _, err := p.Peel(keys[(i+1)%hops], now); hops > 1 && (!errors.Is(err, onion.ErrNotOurs) || *p != before) {
				t.Fatalf("another's key: %v", err)
			}
			*p = before
			next, message, err := p.Peel(key, now)
			if last := i == hops-1; err != nil || last != bytes.HasPrefix(message, []byte("hello")) || !last && (next != path[i+1].Address || shares(&before, p)) {
				t.Fatalf("hop %d of %d: %s, %v", i, hops, next, err)
			}
		}
	}
}

func TestAReplyComesToItsMailbox(t *testing.T) {
	header, opener := onion.NewMailboxHeader(cert.SlotKey(77))
	next, p, err := header.Wrap([]byte("reply"))
	if next != cert.SlotKey(77) || p.Tag() != opener.Tag || !bytes.HasPrefix(must(opener.Open(p)), []byte("reply")) {
		t.Errorf("it ended at %s: %v", next, err)
	}
}

func TestAlteredAndOldOnionsAreRefused(t *testing.T) {
	path, keys := pathOf(2)
	genuine := must(onion.Wrap(public, path, now, nil))
	for i := 0; i < onion.PacketSize; i += 97 {
		p := *genuine
		p[i] ^= 1
		_, _, err1 := p.Peel(keys[0], now)
		if _, _, err2 := p.Peel(keys[1], now); err1 == nil && err2 == nil {
			t.Errorf("byte %d", i)
		}
	}
	if _, _, err := genuine.Peel(keys[0], now.Add(onion.Lifetime+time.Second)); !errors.Is(err, onion.ErrDamaged) {
		t.Errorf("an old onion: %v", err)
	}
}

func FuzzPeel(f *testing.F) {
	path, keys := pathOf(1)
	genuine := must(onion.Wrap(public, path, now, nil))
	f.Add([]byte{0, 1}, uint16(200))
	f.Fuzz(func(t *testing.T, change []byte, at uint16) {
		p := *genuine
		copy(p[int(at)%len(p):], change)
		same := p == *genuine
		if _, _, err := p.Peel(keys[0], now); (err == nil) != same {
			t.Errorf("got %v", err)
		}
	})
}

package bench

import (
	"bytes"
	"fmt"
	"net"
	"sync/atomic"
	"testing"
	"time"

	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// slowProxies stand before daemons, and delay what passes either way. They stand for links
// with no loss, and no limit to their rate.
type slowProxies struct {
	roundTrip time.Duration
	carried   atomic.Int64
}

// before starts a proxy for a TCP address on loopback, and returns its own.
func (p *slowProxies) before(t *testing.T, addr string) string {
	l := must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = l.Close() })
	go func() {
		for caller, err := l.Accept(); err == nil; caller, err = l.Accept() {
			callee, err := manet.Dial(ma.StringCast(addr))
			if err != nil {
				_ = caller.Close()
				continue
			}
			go p.carry(caller, callee)
			go p.carry(callee, caller)
		}
	}()
	return fmt.Sprint("/ip4/127.0.0.1/tcp/", l.Addr().(*net.TCPAddr).Port)
}

func (p *slowProxies) carry(from, to net.Conn) {
	type piece struct {
		due  time.Time
		data []byte
	}
	underWay := make(chan piece, 1<<12)
	go func() {
		defer close(underWay)
		for buffer := make([]byte, 256<<10); ; {
			n, err := from.Read(buffer)
			if err != nil {
				return
			}
			underWay <- piece{time.Now().Add(p.roundTrip / 2), bytes.Clone(buffer[:n])}
		}
	}()
	defer to.Close()
	for next := range underWay {
		time.Sleep(time.Until(next.due))
		p.carried.Add(int64(len(next.data)))
		if _, err := to.Write(next.data); err != nil {
			_ = from.Close()
		}
	}
}

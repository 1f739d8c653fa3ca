package bench

import (
	"bytes"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

const (
	hopDelay     = 25 * time.Millisecond // each way
	hopBandwidth = 100e6 / 8             // bytes a second, each way
)

// A distance is what lies between two programs on loopback: proxies that delay all by hopDelay.
type distance struct {
	// bandwidth is in bytes a second, for each direction of a connection.
	bandwidth float64
	// shared makes that the bandwidth of all TCP connections together.
	shared      bool
	there, back cable
	carried     atomic.Int64
}

// A cable sends one packet after another.
type cable struct {
	mu   sync.Mutex
	free time.Time // when all that has been sent will have left
}

// occupy returns when a packet that takes so long will have left.
func (w *cable) occupy(d time.Duration) time.Time {
	w.mu.Lock()
	defer w.mu.Unlock()
	if now := time.Now(); now.After(w.free) {
		w.free = now
	}
	w.free = w.free.Add(d)
	return w.free
}

// betweenRelays is for Tor's and ours alike.
var betweenRelays = &distance{bandwidth: hopBandwidth}

// A line is one direction of a link, for one sender. Close it when that is done.
type line struct {
	*distance
	cable      *cable
	travelling chan packet
	free       time.Time // when its last packet will have left
}

type packet struct {
	data []byte
	due  time.Time
}

// newLine gives each packet to arrive in its time, and calls done after the last.
func (d *distance) newLine(arrive func([]byte), done func()) *line {
	l := &line{distance: d, cable: new(cable), travelling: make(chan packet, 2048), free: time.Now()}
	go func() {
		defer done()
		for p := range l.travelling {
			time.Sleep(time.Until(p.due))
			d.carried.Add(int64(len(p.data)))
			arrive(p.data)
		}
	}()
	return l
}

func (l *line) send(data []byte) {
	l.free = l.cable.occupy(time.Duration(float64(len(data)) / l.bandwidth * float64(time.Second)))
	l.travelling <- packet{bytes.Clone(data), l.free.Add(hopDelay)}
}

// overfull returns by how much its queue is longer than a round trip.
func (l *line) overfull() time.Duration { return time.Until(l.free) - 2*hopDelay }

func (l *line) close() { close(l.travelling) }

// tcp returns an address on loopback at which a server is that far away.
// TCP's congestion control does not see the link.
func (d *distance) tcp(t *testing.T, server string) string {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = listener.Close() })
	convey := func(to, from net.Conn, common *cable) {
		l := d.newLine(func(data []byte) { _, _ = to.Write(data) }, func() { _ = to.Close() })
		defer l.close()
		if d.shared {
			l.cable = common
		}
		buf := make([]byte, 32<<10)
		for n, err := from.Read(buf); err == nil; n, err = from.Read(buf) {
			acknowledge(from.(*net.TCPConn))
			l.send(buf[:n])
			time.Sleep(l.overfull())
		}
	}
	go func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			far, err := net.Dial("tcp", server)
			if err != nil {
				_ = near.Close()
				continue
			}
			go convey(far, near, &d.there)
			go convey(near, far, &d.back)
		}
	}()
	return listener.Addr().String()
}

// udp is [distance.tcp] for datagrams, which are lost when the queue is full.
func (d *distance) udp(t *testing.T, server string) string {
	const socketBuffer = 4 << 20 // for while we wait for the cores
	front := must(net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}))
	check(front.SetReadBuffer(socketBuffer))
	t.Cleanup(func() { _ = front.Close() })
	offer := func(l *line, data []byte) {
		if l.overfull() <= 0 {
			l.send(data)
		}
	}
	connect := func(caller netip.AddrPort) *line {
		far := must(net.DialUDP("udp", nil, must(net.ResolveUDPAddr("udp", server))))
		check(far.SetReadBuffer(socketBuffer))
		go func() {
			back, buf := d.newLine(func(data []byte) { _, _ = front.WriteToUDPAddrPort(data, caller) }, func() {}), make([]byte, 1500)
			defer back.close()
			for n, err := far.Read(buf); err == nil; n, err = far.Read(buf) {
				offer(back, buf[:n])
			}
		}()
		return d.newLine(func(data []byte) { _, _ = far.Write(data) }, func() { _ = far.Close() })
	}
	go func() {
		for lines, buf := map[netip.AddrPort]*line{}, make([]byte, 1500); ; {
			n, caller, err := front.ReadFromUDPAddrPort(buf)
			if err != nil {
				return
			} else if lines[caller] == nil {
				lines[caller] = connect(caller)
				defer lines[caller].close()
			}
			offer(lines[caller], buf[:n])
		}
	}()
	return front.LocalAddr().String()
}

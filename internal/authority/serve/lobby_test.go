package serve

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	ma "github.com/multiformats/go-multiaddr"
)

// A shakingConn is a connection in its handshake, which never ends.
type shakingConn struct {
	remote ma.Multiaddr
	closed bool
}

func (c *shakingConn) LocalMultiaddr() ma.Multiaddr  { return ma.StringCast("/ip4/127.0.0.1/tcp/4100") }
func (c *shakingConn) RemoteMultiaddr() ma.Multiaddr { return c.remote }

func (c *shakingConn) Close() error {
	c.closed = true
	return nil
}

// Strangers at a member's address make 20 connections a second, and its handshake takes one.
func TestStrangersFromAllAddressesAtOnceLeaveRoomForAHandshake(t *testing.T) {
	for name, elsewhere := range map[string]int{"only from its own": 0, "from others too": hostShares.handshakes} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r, port := newRoom(hostShares), 0
				connect := func(ip string) *shakingConn {
					port++
					c := &shakingConn{remote: ma.StringCast(fmt.Sprintf("/ip4/%s/tcp/%d", ip, port))}
					r.InterceptAccept(c)
					synctest.Wait()
					return c
				}
				for i := range elsewhere {
					connect(fmt.Sprintf("127.8.%d.%d", i/250, 1+i%250))
				}
				time.Sleep(10 * time.Second)
				for second := range 60 {
					member := connect("127.7.0.1")
					for i := range 20 {
						time.Sleep(50 * time.Millisecond)
						connect("127.7.0.1")
						if member.closed {
							t.Fatalf("in second %d, %d connections have pushed the member out", second, i+1)
						}
					}
				}
			})
		})
	}
}

package skipstone

import (
	"fmt"
	"testing"
)

// No test listens at these, as they are not on loopback.
func TestTheDefaultAddresses(t *testing.T) {
	for quic, want := range map[bool]string{
		true:  "[/ip4/0.0.0.0/tcp/0 /ip4/0.0.0.0/udp/0/quic-v1 /ip6/::/tcp/0 /ip6/::/udp/0/quic-v1]",
		false: "[/ip4/0.0.0.0/tcp/0 /ip6/::/tcp/0]",
	} {
		unfit := []string{"", "nonsense", "/ip4/127.0.0.1", "/ip4/127.0.0.1/tcp/4001", "/ip4/0.0.0.0/tcp/4001/ws", "/ip4/0.0.0.0/p2p-circuit"}
		if got := fmt.Sprint(keepPorts(everywhere(quic), unfit)); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

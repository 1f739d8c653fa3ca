package anon_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/anon/internal/mux"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
)

func TestAServiceSeesThePortAndMayRefuse(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 6)
		l := must(ring[0].Anon.Listen(t.Context(), "clinic", anon.Confirming()))
		go func() {
			for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
				if !strings.HasSuffix(conn.LocalAddr().String(), ":25") {
					_, _ = fmt.Fprint(conn, conn.LocalAddr())
				}
				_ = conn.Close()
			}
		}()
		for address, want := range map[string]string{"clinic": "clinic.skip", "clinic.skip:80": "clinic.skip:80", "a.b.Clinic.skip.:65535": "clinic.skip:65535"} {
			if got := must(io.ReadAll(must(ring[1].Anon.DialContext(t.Context(), "", address)))); string(got) != want {
				t.Errorf("%s came to %s", address, got)
			}
		}
		_, err := ring[1].Anon.DialContext(t.Context(), "", "clinic:25")
		if wantError(t, err, anon.ErrRefused); errors.Is(err, anon.ErrOffline) {
			t.Error(err)
		}
	})
}

func TestVisitsWithDifferentLabelsShareNoMeeting(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 6)
		l := must(ring[0].Anon.Listen(t.Context(), "clinic"))
		meeting := func(label string) *mux.Session {
			must(ring[1].Anon.DialContext(anon.Isolate(t.Context(), label), "", "clinic"))
			return mux.SessionOf(must(l.Accept()).(interface{ Context() context.Context }).Context())
		}
		if ann := meeting("ann"); ann != meeting("ann") || ann == meeting("bob") {
			t.Error("the service cannot link one label's connections, or can link two labels'")
		}
	})
}

func TestServingSaysWhyNot(t *testing.T) {
	testnet.Run(t, relays(), func(t *testing.T, n *testnet.Net) {
		ring := grow(n, 8)
		host := n.Members[7]
		says := func(want string) {
			t.Helper()
			n.Eventually("it says "+want, 3*time.Minute, func(context.Context) bool { return strings.Contains(fmt.Sprint(host.Anon.Serving("Clinic")), want) })
		}
		says("does not offer")
		offer(t, host, "clinic")
		check(host.Anon.Serving("clinic"))

		n.Isolate(host.Host.ID())
		if time.Sleep(time.Second); host.Anon.Serving("clinic") == nil {
			t.Error("a service with no connection is said to be online")
		}
		says("no neighbour")
		n.Reconnect(host.Host.ID())
		says("<nil>")
		check(visit(t, ring[0], "clinic"))

		for _, point := range points(host, "clinic") {
			n.Crash(holder(n, point))
		}
		says("introduction points")
	})
}

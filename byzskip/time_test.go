package byzskip_test

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/overlay"
)

// A settable host is on a machine whose clock can be set.
type settable struct {
	host.Host
	by atomic.Int64
}

func (h *settable) Skew() time.Duration { return time.Duration(h.by.Load()) }

func answers(ctx context.Context, m *light.Member) int {
	result, _ := m.Node.Lookup(ctx, m.Certificate().Key)
	return len(result.Answers)
}

func TestSettingTheClockDoesNotMoveAMembersTime(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(5, 0, "")
		h := &settable{Host: n.Host()}
		m := n.Start(h, n.Enrol(h, authority.Terms{}), light.Options{})
		n.Settle()
		n.Isolate(n.AuthorityHost.ID())
		for _, step := range []time.Duration{45 * time.Second, -45 * time.Second, 3 * time.Hour} {
			if h.by.Store(int64(step)); answers(t.Context(), m) != 3 {
				t.Fatalf("a step of %v stops it", step)
			}
		}
		n.Stop(m)
		if m = n.Start(h, m.Node.Credential(), light.Options{}); answers(t.Context(), m) != 3 {
			t.Error("it does not start again with the right time")
		}
	})
}

func TestAMemberThatStartsOutOfStepFollowsItsNeighboursOrSaysSo(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(5, 0, "")
		h := &settable{Host: n.Host()}
		m := n.Start(h, n.Enrol(h, authority.Terms{}), light.Options{})
		n.Settle()
		credential := m.Node.Credential()
		n.Isolate(n.AuthorityHost.ID())
		restart := func(by time.Duration) {
			n.Stop(m)
			h.by.Store(int64(by))
			m = n.Start(h, credential, light.Options{})
			time.Sleep(time.Minute)
		}
		if restart(45 * time.Second); answers(t.Context(), m) != 3 || m.Node.Status().ClockErr != nil {
			t.Errorf("45s out: %+v", m.Node.Status())
		}

		restart(time.Hour) // too far to go on the neighbours' word
		_, others := n.Owners(m.Certificate().Key)
		var err error
		for _, other := range others {
			if _, failed := m.Node.Lookup(t.Context(), other.Certificate().Key); failed != nil {
				err = failed
			}
		}
		wantError(t, err, byzskip.ErrUnanswered)
		for _, err := range []error{err, m.Node.Status().ClockErr} {
			if err == nil || !strings.Contains(err.Error(), "clock is 1h0m0s ahead") {
				t.Errorf("an hour out: %v", err)
			}
		}
	})
}

func TestNeighboursCannotMoveATimeThatTheAuthorityHasSet(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		victim := n.Add(authority.Terms{})
		var hosts []host.Host
		var credentials []*member.Credential
		for i := range 3 {
			hosts = append(hosts, n.Host())
			credentials = append(credentials, n.Enrol(hosts[i], authority.Terms{}))
		}
		n.Isolate(n.AuthorityHost.ID())
		for i, h := range hosts {
			credentials[i].ClockOffset = 2 * time.Minute
			d := overlay.NewDriver(must(overlay.NewBook(must(member.Open(h, credentials[i], "")))), overlay.Hooks{})
			defer d.Close()
			d.Do(func(now time.Time, c *core.Node) { c.Introduce(now, cert.Certificates(credentials[i].Contacts)) })
		}
		time.Sleep(3 * time.Minute)
		if s := victim.Node.Status(); s.ClockErr == nil || s.AuthorityErr == nil || !victim.Node.Now().Equal(time.Now()) {
			t.Errorf("its time has moved by %v: %+v", time.Until(victim.Node.Now()), s)
		}
	})
}

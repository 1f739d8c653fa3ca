package authority_test

import (
	"bytes"
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/admission"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A flood repeats calls until it is stopped, and counts those that are answered.
type flood struct {
	ctx      context.Context
	cancel   context.CancelFunc
	callers  sync.WaitGroup
	answered atomic.Int64
}

func newFlood(t *testing.T) *flood {
	f := new(flood)
	f.ctx, f.cancel = context.WithCancel(t.Context())
	return f
}

func (f *flood) add(callers int, call func(context.Context) error) {
	for range callers {
		f.callers.Go(func() {
			for clock.Sleep(f.ctx, 20*time.Millisecond) {
				if call(f.ctx) == nil {
					f.answered.Add(1)
				} else {
					clock.Sleep(f.ctx, 200*time.Millisecond)
				}
			}
		})
	}
}

func (f *flood) stop() int {
	f.cancel()
	f.callers.Wait()
	return int(f.answered.Load())
}

func calling(n *testnet.Net, h host.Host, id protocol.ID, request proto.Message) func(context.Context) error {
	return func(ctx context.Context) error {
		s, err := frame.Open(ctx, h, peer.AddrInfo{ID: n.AuthorityHost.ID()}, id)
		if err != nil {
			return err
		}
		return frame.Call(ctx, s, request, new(emptypb.Empty), 1<<20)
	}
}

// metered serves the authority anew, and lets the writes of its start pass.
func metered(n *testnet.Net) *authority.Meter {
	a, meter := authority.Metered(n.Authority)
	n.Serve(a)
	time.Sleep(5 * time.Second)
	return meter
}

// promptly fails the test if a call waits, in virtual time, for more than its round trips.
func promptly(n *testnet.Net, what string, call func() error) {
	n.T.Helper()
	began := time.Now()
	if err := call(); err != nil || time.Since(began) > 30*testnet.Latency {
		n.T.Errorf("%s took %v: %v", what, time.Since(began), err)
	}
}

func TestStrangersCostNoWriteAndShareOneBudget(t *testing.T) {
	const seconds = 5
	runOpen(t, authority.Settings{}, func(t *testing.T, n open) {
		former, invited, spent := n.Host(), n.Host(), must(n.Authority.Invite(authority.Terms{}))
		ended := must(member.Join(t.Context(), former, spent))
		n.Must(ended.Leave(t.Context(), former))
		invitation, meter := must(n.Authority.Invite(authority.Terms{})), metered(n.Net)
		commits, transactions := must(meter.Commits()), meter.Transactions()

		f, contact := newFlood(t), cert.Contact{Certificate: ended.Certificate}.Bytes()
		for i := range 20 {
			h := former
			if i > 0 {
				h = n.Host()
			}
			present := func(inv member.Invitation, stood bool) func(context.Context) error {
				return func(ctx context.Context) error {
					_, err := authority.Present(ctx, h, inv, stood)
					return err
				}
			}
			for _, call := range []func(context.Context) error{
				calling(n.Net, h, authority.ProtocolID, &callpb.Request{Body: &callpb.Request_Leave{Leave: new(callpb.Leave)}}),
				calling(n.Net, h, authority.ProtocolID, &callpb.Request{Version: "v1", Head: []byte{}, Body: &callpb.Request_CheckIn{CheckIn: &callpb.CheckIn{Contact: contact}}}),
				calling(n.Net, h, wire.NeighbourhoodProtocol, new(wirepb.NeighbourhoodRequest)),
				calling(n.Net, h, admission.RegistrationProtocol, new(wirepb.RegistrationQuery)),
				present(spent, false), present(authority.WithOtherSecret(spent), false), present(n.public, false), present(n.public, true),
			} {
				f.add(1, call)
			}
		}
		time.Sleep(seconds * time.Second)
		commits, transactions = must(meter.Commits())-commits, meter.Transactions()-transactions
		answered := int(f.answered.Load())

		founder := n.Members[0]
		promptly(n.Net, "a check-in", func() error {
			_, err := founder.Node.Credential().CheckIn(t.Context(), founder.Host, nil)
			return err
		})
		promptly(n.Net, "a join by invitation", func() error {
			_, err := member.Join(t.Context(), invited, invitation)
			return err
		})
		f.stop()
		t.Logf("%d calls were answered, with %d transactions and %d writes", answered, transactions, commits)
		if commits != 0 || answered < 100 || answered > 100+20*seconds || transactions > 200*(seconds+1) {
			t.Fail()
		}
	})
}

func TestTellingStrangersApartCostsFewTransactions(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		hosts, meter := []host.Host{n.Host(), n.Host(), n.Host(), n.Host()}, metered(n)
		before := meter.Transactions()
		var calls sync.WaitGroup
		for i := range 2000 { // each at a moment of its own, and hanging up at once
			calls.Go(func() {
				if s, err := frame.Open(t.Context(), hosts[i%len(hosts)], peer.AddrInfo{ID: n.AuthorityHost.ID()}, authority.ProtocolID); err == nil {
					_ = s.Close()
				}
			})
			time.Sleep(time.Millisecond)
		}
		calls.Wait()
		if got := meter.Transactions() - before; got < 200 || got > 100+100*3 {
			t.Errorf("2,000 calls in two seconds cost %d transactions", got)
		}
	})
}

func TestBeingVotedDownCostsNoWrite(t *testing.T) {
	runOpen(t, authority.Settings{NoAddressCap: true}, func(t *testing.T, n open) {
		meter := metered(n.Net)
		for i, want := range []int{1, 1, 0} {
			before := must(meter.Commits())
			_, err := member.Join(t.Context(), n.at(here), n.public)
			if got := must(meter.Commits()) - before; got != want || (err == nil) != (want == 1) {
				t.Errorf("newcomer %d cost %d writes: %v", i, got, err)
			}
		}
	})
}

func TestStrangersAtOneAddressKeepNoNewcomerOut(t *testing.T) {
	runOpen(t, authority.Settings{}, func(t *testing.T, n open) {
		f := newFlood(t)
		for range 4 {
			f.add(16, calling(n.Net, n.at(there), authority.ProtocolID, new(callpb.Request)))
		}
		time.Sleep(10 * time.Second)
		h := n.at(here)
		promptly(n.Net, "asking for a ticket", func() error {
			_, err := authority.Present(t.Context(), h, n.public, false)
			return err
		})
		if f.stop() == 0 {
			t.Error("the flood has not reached the authority")
		}
	})
}

func TestSilentStrangersAreBoundedAndKeepNobodyOut(t *testing.T) {
	for _, id := range []protocol.ID{authority.ProtocolID, wire.RosterProtocol} {
		t.Run(string(id), func(t *testing.T) {
			testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
				var waiting atomic.Int64
				hold := func(h host.Host) (ended chan struct{}) {
					s := must(frame.Open(t.Context(), h, peer.AddrInfo{ID: n.AuthorityHost.ID()}, id))
					ended = make(chan struct{})
					waiting.Add(1)
					go func() {
						_, _ = s.Read(make([]byte, 1))
						waiting.Add(-1)
						close(ended)
					}()
					return ended
				}
				alone := hold(n.Host())
				for range authority.LobbySize/4 + 20 {
					h := n.Host()
					for range 4 {
						hold(h)
					}
				}
				if time.Sleep(time.Second); waiting.Load() > authority.LobbySize || waiting.Load() < authority.LobbySize/2 {
					t.Errorf("%d calls are waiting", waiting.Load())
				}
				select {
				case <-alone:
					t.Error("the address with the fewest has had to make room")
				default:
				}
				h, invitation := n.Host(), must(n.Authority.Invite(authority.Terms{}))
				promptly(n, "a join by invitation", func() error {
					_, err := member.Join(t.Context(), h, invitation)
					return err
				})
			})
		})
	}
}

func TestOneMemberCannotSpendTheWritesOfOthers(t *testing.T) {
	const seconds = 10
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		greedy, other := n.Add(authority.Terms{}), n.Add(authority.Terms{})
		meter, f := metered(n), newFlood(t)
		before, contact := must(meter.Commits()), greedy.Node.Self().Bytes()
		var version, offset atomic.Int64
		f.add(4, func(ctx context.Context) error { // each with another version, since on etcd only news is written
			checkIn := &callpb.Request_CheckIn{CheckIn: &callpb.CheckIn{Contact: contact}}
			request := &callpb.Request{Version: fmt.Sprint("v", version.Add(1)), Head: []byte{}, Body: checkIn}
			return calling(n, greedy.Host, authority.ProtocolID, request)(ctx)
		})
		f.add(4, func(ctx context.Context) error { // each with another clock, which is a change
			enlist := &wirepb.Enlist{Contact: contact, Time: offset.Add(time.Hour.Milliseconds()), FromEpoch: 1 << 60}
			return calling(n, greedy.Host, wire.NeighbourhoodProtocol, &wirepb.NeighbourhoodRequest{Body: &wirepb.NeighbourhoodRequest_Enlist{Enlist: enlist}})(ctx)
		})
		time.Sleep(seconds * time.Second)
		commits := must(meter.Commits()) - before
		promptly(n, "another's check-in", func() error {
			_, err := other.Node.Credential().CheckIn(t.Context(), other.Host, other.Node.Self().Addresses)
			return err
		})
		// Calls that come together share a commit, so only the answers tell that the burst was served.
		if answered := f.stop(); answered < 20 || commits < seconds/2 || commits > 20+seconds {
			t.Errorf("one member has had %d answers and %d writes", answered, commits)
		}
	})
}

// Anyone with a circuit can have a relay carry requests.
func TestWhatARelayCarriesDoesNotDelayItsCheckIn(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		relay, f := n.Add(authority.Terms{}), newFlood(t)
		f.add(32, calling(n, relay.Host, wire.NeighbourhoodProtocol, &wirepb.NeighbourhoodRequest{Body: &wirepb.NeighbourhoodRequest_Sealed{Sealed: []byte("box")}}))
		time.Sleep(5 * time.Second)
		promptly(n, "its check-in", func() error {
			_, err := relay.Node.Credential().CheckIn(t.Context(), relay.Host, nil)
			return err
		})
		if answered := f.stop(); answered < 100 || answered > 100+20*6 {
			t.Errorf("%d were answered", answered)
		}
	})
}

func TestStrangersDoNotDelayThoseWhomARestoreForgot(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		var backup bytes.Buffer
		n.Must(n.Authority.Backup(&backup))
		h := n.Host()
		forgotten := n.Enrol(h, authority.Terms{})
		n.Serve(must(authority.Restore(t.TempDir(), &backup, false)))
		f := newFlood(t)
		defer f.stop()
		for range 10 {
			f.add(8, calling(n, n.Host(), authority.ProtocolID, new(callpb.Request)))
		}
		time.Sleep(5 * time.Second)
		promptly(n, "its check-in", func() error {
			_, err := forgotten.CheckIn(t.Context(), h, nil)
			return err
		})
	})
}

func TestStreamsThatNameNoProtocolShutNobodyOut(t *testing.T) {
	a := testnet.LoopbackAuthority(t, cert.DefaultParams(), authority.Settings{})
	at := peer.AddrInfo{ID: a.Charter().Network, Addrs: must(a.Settings()).Listen}
	held := 0
	for range 40 {
		h := must(light.NewHost(light.Loopback))
		t.Cleanup(func() { _ = h.Close() })
		if err := frame.Dial(t.Context(), h, at); err != nil {
			t.Fatal(err)
		}
		for range 60 {
			s := must(h.Network().NewStream(t.Context(), at.ID))
			// The authority speaks first on a stream that it has made room for.
			if _, err := s.Read(make([]byte, 1)); err == nil {
				held++
			}
		}
	}
	if held < 40*30 || held > 40*50 {
		t.Errorf("%d streams were taken", held)
	}
	if err := must(light.Admit(t.Context(), a, light.Options{})).Close(); err != nil {
		t.Error(err)
	}
}

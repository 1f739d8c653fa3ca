package authority_test

import (
	"errors"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const syncTime = 500 * time.Millisecond

// A slowDisk takes syncTime between running a transaction and committing it.
type slowDisk struct {
	*authority.Meter
	// direct is a handle on the state that sees only what has been committed.
	direct *authority.Authority
	// losing has commits fail at the end of that time.
	losing atomic.Bool
}

func serveFromSlowDisk(n *testnet.Net) *slowDisk {
	d, errLost := &slowDisk{direct: n.Authority}, errors.New("the power has failed")
	var slow *authority.Authority
	slow, d.Meter = authority.Through(n.Authority, func(to store.Store, fn func(store.Tx) error) error {
		_ = to.Update(func(tx store.Tx) error { return errors.Join(fn(tx), errLost) })
		if time.Sleep(syncTime); d.losing.Load() {
			return errLost
		}
		return to.Update(fn)
	})
	n.Serve(slow)
	time.Sleep(5 * time.Second) // for the writes of its start
	return d
}

func (d *slowDisk) has(h host.Host) bool {
	return slices.ContainsFunc(must(d.direct.Members()), func(c *cert.Certificate) bool { return c.Peer == h.ID() })
}

// rush has a new host present each invitation, a millisecond after the last, and checks that each
// is a member at the moment of its answer if and only if that says so.
func (d *slowDisk) rush(n *testnet.Net, invitations ...member.Invitation) []error {
	var joins sync.WaitGroup
	errs := make([]error, len(invitations))
	for i, invitation := range invitations {
		h := n.Host()
		joins.Go(func() {
			if _, errs[i] = member.Join(n.T.Context(), h, invitation); d.has(h) != (errs[i] == nil) {
				n.T.Errorf("newcomer %d is stored: %v, and was told: %v", i, d.has(h), errs[i])
			}
		})
		time.Sleep(time.Millisecond)
	}
	joins.Wait()
	return errs
}

func TestNoJoinIsAnsweredBeforeItsBatchIsDurable(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		const uses = 8
		crowd := slices.Repeat([]member.Invitation{must(n.Authority.Invite(authority.Terms{Uses: uses}))}, uses)
		disk := serveFromSlowDisk(n)

		disk.losing.Store(true)
		for _, err := range disk.rush(n, crowd...) {
			wantError(t, err, nil, "could not serve")
		}

		disk.losing.Store(false)
		before := must(disk.Commits())
		n.Must(errors.Join(disk.rush(n, crowd...)...))
		if commits := must(disk.Commits()) - before; commits != 2 { // the first is alone
			t.Errorf("%d joins took %d commits", uses, commits)
		}
	})
}

// A join takes a use of its invitation before it finds that its key is taken.
func TestARefusedJoinLeavesNothingInItsBatch(t *testing.T) {
	params := cert.DefaultParams()
	params.NamedKeys = true
	testnet.Run(t, testnet.Config{Params: params}, func(t *testing.T, n *testnet.Net) {
		var invitations []member.Invitation
		for _, key := range []cert.Key{"alone", "before", "wanted", "wanted", "later"} {
			invitations = append(invitations, must(n.Authority.Invite(authority.Terms{Key: key})))
		}
		disk := serveFromSlowDisk(n)
		before := must(disk.Commits())
		errs := disk.rush(n, invitations...)
		loser := slices.IndexFunc(errs, func(err error) bool { return err != nil })
		if commits := must(disk.Commits()) - before; commits != 2 || loser < 0 {
			t.Fatalf("%d commits: %v", commits, errs)
		}
		wantError(t, errs[loser], member.ErrInvitation, "taken its key")
		n.Must(errors.Join(errs[loser+1:]...))

		before = must(disk.Commits())
		wantError(t, disk.rush(n, invitations[loser])[0], member.ErrInvitation, "taken its key") // and not "used up"
		if must(disk.Commits()) != before {
			t.Error("a refusal has cost a write")
		}
	})
}

func TestOneInvitationTakesOnlyItsShareOfABatch(t *testing.T) {
	for uses, share := range map[int]int{2: 2, 100: authority.MaxInvitees} {
		testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
			invitation := must(n.Authority.Invite(authority.Terms{Uses: uses}))
			serveFromSlowDisk(n)
			f := newFlood(t)
			defer f.cancel()
			for range share + 10 {
				h := n.Host()
				f.callers.Go(func() {
					_, _ = member.Join(f.ctx, h, invitation)
					f.answered.Add(1)
				})
				time.Sleep(time.Millisecond)
			}
			// The first has a commit to itself, and whoever gets its turn may be in time for the second.
			if time.Sleep(2*syncTime + syncTime/2); f.answered.Load() < int64(share) || f.answered.Load() > int64(share)+1 {
				t.Errorf("with %d uses, two commits have served %d", uses, f.answered.Load())
			}
			f.stop()
		})
	}
}

func TestARushOfRelaysCostsEachFewNCerts(t *testing.T) {
	testnet.Run(t, testnet.Config{Settings: authority.Settings{Neighbourhood: ncert.MaxSide}}, func(t *testing.T, n *testnet.Net) {
		const relays, apart = 2*ncert.MaxSide + 1, 20 * time.Millisecond // so each lists all
		var mu sync.Mutex
		listed, pushes := map[peer.ID]int{}, 0
		adopt := func(h host.Host, signed *wirepb.Signed) {
			var body wirepb.NCert
			n.Must(proto.Unmarshal(signed.GetPayload(), &body))
			others := map[string]bool{}
			for _, other := range slices.Concat(body.Predecessors, body.Successors) {
				others[string(other.Peer)] = true
			}
			mu.Lock()
			defer mu.Unlock()
			listed[h.ID()] = max(listed[h.ID()], len(others))
		}
		var enlistments []func()
		var first peer.ID
		for i := range relays {
			h := n.Host()
			if i == 0 {
				first = h.ID()
			}
			h.SetStreamHandler(wire.NCertProtocol, func(s network.Stream) {
				defer s.Close()
				if signed := new(wirepb.Signed); frame.Read(s, ncert.MaxSize, signed) == nil && frame.Write(s, new(emptypb.Empty)) == nil {
					adopt(h, signed)
					mu.Lock()
					defer mu.Unlock()
					pushes++
				}
			})
			self := cert.Contact{Certificate: n.Enrol(h, authority.Terms{}).Certificate}
			enlistments = append(enlistments, func() {
				enlist, reply := &wirepb.Enlist{Contact: self.Bytes(), Time: time.Now().UnixMilli(), FromEpoch: math.MaxUint64}, new(wirepb.NeighbourhoodReply)
				s := must(frame.Open(t.Context(), h, peer.AddrInfo{ID: n.AuthorityHost.ID()}, wire.NeighbourhoodProtocol))
				n.Must(frame.Call(t.Context(), s, &wirepb.NeighbourhoodRequest{Body: &wirepb.NeighbourhoodRequest_Enlist{Enlist: enlist}}, reply, wire.MaxFrame))
				adopt(h, reply.Ncert)
			})
		}
		time.Sleep(time.Second)
		var calls sync.WaitGroup
		for _, enlist := range enlistments {
			calls.Go(enlist)
			time.Sleep(apart)
		}
		mu.Lock()
		if least := int(authority.MaxHold / apart); listed[first] < least {
			t.Errorf("while changes go on, the first has heard of %d relays, and not of %d", listed[first], least)
		}
		mu.Unlock()
		calls.Wait()
		time.Sleep(authority.MaxHold)

		mu.Lock()
		defer mu.Unlock()
		for id, others := range listed {
			if others != relays-1 {
				t.Errorf("the nCert of %s lists %d", id, others)
			}
		}
		if pushes > 2*relays { // and 136, if each change were sent
			t.Errorf("%d nCerts were sent", pushes)
		}
	})
}

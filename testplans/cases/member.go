package cases

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/ipfs/boxo/blockstore"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/memstore"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/definition"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testground"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// settleLimit is how long a member waits for its table to be the definition's.
const settleLimit = time.Minute

// A participant is an instance with its place in the network.
type participant struct {
	*testground.Instance
	settings
	*light.Member

	invitations invitations
	charter     *cert.Charter
	// store is nil unless the case moves blocks.
	store blockstore.Blockstore
	// correct and all are the network's members, in an order that all agree on.
	correct, all  []*cert.Certificate
	stopAuthority func()
}

type invitations struct{ Private, Public string }

// An entry is an instance's word of its member. The faulty share their keys.
type entry struct{ Certificate, FaultyKey []byte }

func listenAt(ip netip.Addr) string { return fmt.Sprintf("/ip4/%s/tcp/0", ip) }

// treatAsPrivate tells this process's libp2p, before it has a host, that subnet is a LAN.
// Testground takes its data network from public space, and a circuit has only one
// relay in each public /16.
func treatAsPrivate(subnet netip.Prefix) {
	manet.Private4 = append(manet.Private4, &net.IPNet{IP: subnet.Addr().AsSlice(), Mask: net.CIDRMask(subnet.Bits(), 32)})
}

func (m *participant) close() {
	if m.Member != nil {
		_ = m.Close()
	}
	if m.stopAuthority != nil {
		m.stopAuthority()
	}
}

func (m *participant) found(ctx context.Context) error {
	a, stop, err := light.Found(m.TempDir, m.params, authority.Settings{Listen: []ma.Multiaddr{ma.StringCast(listenAt(m.IP))}, NoAddressCap: true})
	if err != nil {
		return err
	}
	m.stopAuthority = stop
	private, err := a.Invite(authority.Terms{Uses: m.Count * (1 + m.rounds)})
	public := private
	if err == nil && m.open {
		public, err = a.Invite(authority.Terms{Public: true})
	}
	if err != nil {
		return err
	}
	return testground.Publish(ctx, m.Instance, "invitations", invitations{private.Encode(), public.Encode()})
}

// enrol gets a new peer at ip a certificate. If it fails, it leaves nothing open.
func enrol(ctx context.Context, ip netip.Addr, invitation string) (host.Host, *member.Credential, error) {
	parsed, err := member.ParseInvitation(invitation)
	if err != nil {
		return nil, nil, err
	}
	h, err := light.NewHost(listenAt(ip))
	if err != nil {
		return nil, nil, err
	}
	credential, err := member.Join(ctx, h, parsed)
	if err != nil {
		return nil, nil, errors.Join(err, h.Close())
	}
	return h, credential, nil
}

// setUp joins the instances one after another, and lets their tables settle.
func (m *participant) setUp(ctx context.Context) error {
	if m.Seq == 1 {
		if err := m.found(ctx); err != nil {
			return err
		}
	}
	published, err := testground.Collect[invitations](ctx, m.Instance, "invitations", 1)
	if err = cmp.Or(err, m.Await(ctx, "joined", m.Seq-1)); err != nil {
		return err
	}
	m.invitations = published[0]
	var attack adversary.Attack
	if faulty := int(m.faulty * float64(m.Count)); light.IsFaulty(m.Seq-1, faulty, m.Count) {
		attack = m.attack.Of(m.Seq * faulty / m.Count)
	}
	coalition := adversary.NewCoalition(m.params)
	if err := m.join(ctx, coalition, attack); err != nil {
		return err
	}
	if err := m.Signal(ctx, "joined"); err != nil {
		return err
	}
	if err := m.callRoll(ctx, "members", coalition); err != nil {
		return err
	}
	return m.settle(ctx, "settled")
}

// join starts a correct member if attack is empty.
func (m *participant) join(ctx context.Context, c *adversary.Coalition, attack adversary.Attack) error {
	defer m.Time("join", time.Now())
	h, credential, err := enrol(ctx, m.IP, m.invitations.Private)
	if err != nil {
		return err
	}
	m.charter = credential.Charter
	if attack != "" {
		m.Member, err = light.StartFaulty(ctx, h, credential, c, attack, m.relays)
		return err
	}
	o := light.Options{Relay: m.relays}
	if m.blocks {
		m.store = blockstore.NewBlockstore(new(memstore.Store))
		o.Blocks = m.store
	}
	if !m.detours {
		o.Node = append(o.Node, byzskip.WithoutDetours())
	}
	if !m.shortcuts {
		o.Node = append(o.Node, byzskip.WithoutShortcuts())
	}
	m.Member, err = light.Start(h, credential, o)
	if err == nil {
		_ = m.Wait(ctx) // one that has found nobody yet keeps trying
	}
	return err
}

// callRoll learns who the members are, and introduces the faulty to c if it is not nil.
func (m *participant) callRoll(ctx context.Context, topic string, c *adversary.Coalition) error {
	own := entry{Certificate: m.Certificate().Bytes()}
	if m.Faulty != nil {
		own.FaultyKey, _ = crypto.MarshalPrivateKey(m.Host.Peerstore().PrivKey(m.Host.ID())) // it is Ed25519
	}
	entries, err := testground.Share(ctx, m.Instance, topic, own)
	if err != nil {
		return err
	}
	m.correct, m.all = nil, nil
	for _, e := range entries {
		other, err := cert.NewVerifier(m.charter).Certificate(e.Certificate)
		if err != nil {
			return err
		}
		m.all = append(m.all, other)
		if e.FaultyKey == nil {
			m.correct = append(m.correct, other)
		} else if key, err := crypto.UnmarshalPrivateKey(e.FaultyKey); err == nil && c != nil && other.Peer != m.Host.ID() {
			c.Include(other, key)
		}
	}
	return nil
}

// settle fails if the table stays wrong with no faulty member to blame. With some,
// the case goes on to measure what they have done.
func (m *participant) settle(ctx context.Context, state string) error {
	began, graph := time.Now(), definition.New(m.params, m.all)
	for m.Faulty == nil && !graph.Matches(m.Table()) && clock.Sleep(ctx, 100*time.Millisecond) {
		if time.Since(began) < settleLimit {
			continue
		} else if len(m.correct) == len(m.all) {
			return fmt.Errorf("the table is not the definition's after %v", settleLimit)
		}
		break
	}
	m.Time("settle", began)
	return m.Meet(ctx, state)
}

// A score counts attempts at something.
type score struct{ Tried, Succeeded int }

func (s *score) add(succeeded bool) {
	s.Tried++
	if succeeded {
		s.Succeeded++
	}
}

// judge adds up all instances' scores, and holds the sum to the success parameter.
func (m *participant) judge(ctx context.Context, what string, own score) error {
	scores, err := testground.Share(ctx, m.Instance, what, own)
	if err != nil {
		return err
	}
	var sum score
	for _, s := range scores {
		sum = score{sum.Tried + s.Tried, sum.Succeeded + s.Succeeded}
	}
	share := float64(sum.Succeeded) / float64(max(1, sum.Tried))
	if m.Seq == 1 {
		m.Record(what, share)
	}
	if share < m.success {
		return fmt.Errorf("%s: %d of %d, which is under %v", what, sum.Succeeded, sum.Tried, m.success)
	}
	return nil
}

package authority_test

import (
	"bytes"
	"context"
	"errors"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

func knows(m *light.Member, id peer.ID) bool {
	return slices.ContainsFunc(m.Table().Neighbours(), func(c *cert.Certificate) bool { return c.Peer == id })
}

func TestARevokedMemberIsOutOfEveryTableWithinAMinute(t *testing.T) {
	testnet.Run(t, testnet.Config{Params: cert.Params{K: 4, Alphabet: 2}}, func(t *testing.T, n *testnet.Net) {
		n.Grow(20, 6, adversary.Mixed)
		// It does not stand down when it is told.
		villain := n.Members[slices.IndexFunc(n.Members, func(m *light.Member) bool { return m.Faulty != nil })]
		gone := func(context.Context) bool {
			return !slices.ContainsFunc(n.Correct(), func(m *light.Member) bool { return knows(m, villain.Host.ID()) })
		}
		if gone(t.Context()) {
			t.Fatal("it is in no table to begin with")
		}
		n.Must(n.Authority.Revoke(villain.Host.ID()))
		n.Eventually("it is in no table", time.Minute, gone)
		n.Add(authority.Terms{})
		if time.Sleep(3 * time.Minute); !gone(t.Context()) {
			t.Error("it has come back")
		}
		_, err := member.Join(t.Context(), villain.Host, must(n.Authority.Invite(authority.Terms{})))
		wantError(t, err, member.ErrNotMember, "revoked")
	})
}

func TestARestoredBackupGivesAwayNoSlotAndForgetsNoRevocation(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		n.Grow(5, 0, "")
		var backup bytes.Buffer
		n.Must(n.Authority.Backup(&backup))
		n.Grow(4, 0, "")
		revoked := n.Members[0]
		n.Must(n.Authority.Revoke(revoked.Host.ID()))
		time.Sleep(time.Minute)
		n.Stop(revoked)

		if _, err := authority.Restore(t.TempDir(), bytes.NewReader(backup.Bytes()[:100]), false); err == nil {
			t.Error("a part of a backup was restored")
		}
		dir := t.TempDir()
		n.Serve(must(authority.Restore(dir, bytes.NewReader(backup.Bytes()), false)))
		if _, err := authority.Restore(dir, &backup, false); !errors.Is(err, os.ErrExist) {
			t.Errorf("restoring over an authority: %v", err)
		}
		n.Grow(6, 0, "") // before any of the forgotten has checked in
		time.Sleep(2 * member.CheckInInterval)

		holders := map[cert.Key]peer.ID{}
		for _, c := range must(n.Authority.Members()) {
			holders[c.Key] = c.Peer
		}
		for _, m := range n.Members {
			if holders[m.Certificate().Key] != m.Host.ID() || len(holders) != len(n.Members) {
				t.Fatalf("%d holders of keys for %d members, and %x is not its member's", len(holders), len(n.Members), m.Certificate().Key)
			}
		}
	})
}

func TestAClientUsesTheNetworkAndIsInNoTable(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		n.Grow(10, 3, adversary.Mixed)
		// These probe every member, and come first: all clients have the one, empty key.
		for _, isClient := range []bool{false, true} {
			h := n.Host()
			self := cert.Contact{Certificate: n.Enrol(h, authority.Terms{Client: isClient}).Certificate}
			for _, m := range n.Correct() {
				s := must(frame.Open(t.Context(), h, peer.AddrInfo{ID: m.Host.ID()}, wire.OverlayProtocol))
				n.Must(frame.Write(s, &pb.Hello{Contact: self.Bytes()}))
				n.Must(frame.Write(s, wire.NewEncoder(self, func(peer.ID) *cert.Addresses { return nil }).Encode(self, &core.Ask{Nonce: 1, Digest: 1})))
			}
			time.Sleep(4 * testnet.Latency)
			if placed := slices.ContainsFunc(n.Correct(), func(m *light.Member) bool { return knows(m, h.ID()) }); placed == isClient {
				t.Errorf("a client: %t; in a table: %t", isClient, placed)
			}
		}
		client := n.Add(authority.Terms{Client: true})
		for _, m := range n.Correct() {
			_, err := client.DHT.FindPeer(t.Context(), m.Host.ID())
			if n.Must(err); knows(m, client.Host.ID()) {
				t.Error("a client has a place")
			}
		}
	})
}

func TestIdleConnectionsDoNotShutANewcomerOut(t *testing.T) {
	a := testnet.LoopbackAuthority(t, cert.DefaultParams(), authority.Settings{})
	at := peer.AddrInfo{ID: must(peer.IDFromPrivateKey(a.Identity())), Addrs: must(a.Settings()).Listen}
	for range 300 { // libp2p's own limit is lower on a machine of under 29 GB
		h := must(light.NewHost(light.Loopback))
		t.Cleanup(func() { _ = h.Close() })
		if err := h.Connect(t.Context(), at); err != nil {
			t.Fatal(err)
		}
	}
	if err := must(light.Admit(t.Context(), a, light.Options{})).Close(); err != nil {
		t.Error(err)
	}
}

// Whatever a member asks, it keeps its place and gets no other.
func FuzzRequests(f *testing.F) {
	a := testnet.LoopbackAuthority(f, cert.DefaultParams(), authority.Settings{})
	m := must(light.Admit(f.Context(), a, light.Options{}))
	f.Cleanup(func() { _ = m.Close() })
	h := must(light.NewHost(light.Loopback, libp2p.Identity(a.Identity())))
	f.Cleanup(func() { _ = h.Close() })
	served := must(a.Serve(h))
	f.Cleanup(func() { _ = served.Close() })
	for field := range protowire.Number(4) {
		inner := protowire.AppendBytes(protowire.AppendTag(nil, 1, protowire.BytesType), m.Node.Self().Bytes())
		f.Add(protowire.AppendBytes(protowire.AppendTag(nil, field+1, protowire.BytesType), inner))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		authority.Respond(t.Context(), served, m.Node.Credential(), raw)
		if members := must(a.Members()); len(members) != 1 || members[0].Key != m.Certificate().Key {
			t.Errorf("members: %v", members)
		}
	})
}

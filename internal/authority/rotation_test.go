package authority_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"math"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
	"github.com/skipstone-net/skipstone/internal/protocol/steward"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

func restored(n *testnet.Net, a *authority.Authority) *authority.Authority {
	var backup bytes.Buffer
	n.Must(a.Backup(&backup))
	return must(authority.Restore(n.T.TempDir(), &backup, false))
}

// succeed serves an authority under its new key, beside the one that the network began with.
func succeed(n *testnet.Net, a *authority.Authority) io.Closer {
	n.Authority = a
	return must(a.Serve(n.HostWith(a.Identity())))
}

// tell has a stranger show a member some amendments.
func tell(n *testnet.Net, c *cert.Charter, to *light.Member) {
	_, _ = amendments.Caller{Charter: c}.Call(n.T.Context(), n.Host(), peer.AddrInfo{ID: to.Host.ID()})
}

func publish(m *light.Member, text string) cid.Cid {
	block := cid.NewCidV1(cid.Raw, must(multihash.Sum([]byte(text), multihash.SHA2_256, -1)))
	return must(block, m.DHT.Provide(context.Background(), block, true))
}

func finds(m *light.Member, block cid.Cid, at *light.Member) bool {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	return (<-m.DHT.FindProvidersAsync(ctx, block, 1)).ID == at.Host.ID()
}

func saving(t *testing.T) (path string, o light.Options) {
	path = filepath.Join(t.TempDir(), "credential.json")
	return path, light.Options{Node: []byzskip.Option{byzskip.WithCredentialFile(path)}}
}

// onionKeys returns those of its slot that a relay has saved.
func onionKeys(n *testnet.Net, stateFile string) []string {
	var saved struct {
		Networks map[string]struct{ SlotKeys map[string]string }
	}
	n.Must(json.Unmarshal([]byte(rig.Read(n.T, stateFile)), &saved))
	return slices.Collect(maps.Values(saved.Networks[n.Authority.Charter().Network.String()].SlotKeys))
}

// renewed waits until all have a certificate of the present authority, and nothing is wrong with them.
func renewed(n *testnet.Net) {
	n.T.Helper()
	id := n.Authority.Charter().Authority()
	defer func() {
		for i, m := range n.Members {
			if s := m.Node.Status(); n.T.Failed() {
				n.T.Logf("member %d has %d amendments and a certificate of %s: %v; %v", i, len(m.Node.Charter().Amendments()), m.Certificate().Issuer(), s.Err, s.AuthorityErr)
			}
		}
	}()
	n.Eventually("all have the new authority's certificates", 5*time.Minute, func(context.Context) bool {
		return !slices.ContainsFunc(n.Members, func(m *light.Member) bool { return m.Certificate().Issuer() != id || m.Node.Status().Err != nil })
	})
	n.Settle()
}

// scorch has the stolen key answer check-ins and fetches of the roster with the worst that it can say, for good.
func scorch(n *testnet.Net, stolen *authority.Authority, moved peer.ID, shift time.Duration) {
	key, charter := stolen.Identity(), stolen.Charter()
	endings := map[peer.ID]*wirepb.Ending{}
	for _, m := range n.Members {
		endings[m.Host.ID()] = &wirepb.Ending{Peer: []byte(m.Host.ID()), At: math.MaxInt64, Revoked: true}
	}
	last := must(roster.Sign(key, math.MaxUint64, roster.Contents{Endings: endings}))
	pages := roster.NewServer(func() *roster.Roster { return last })
	n.AuthorityHost.SetStreamHandler(wire.RosterProtocol, func(s network.Stream) {
		defer s.Close()
		if frame.Read(s, wire.MaxHello, new(wirepb.Hello)) == nil {
			_ = pages.Serve(n.T.Context(), s)
		}
	})
	n.AuthorityHost.SetStreamHandler(authority.ProtocolID, func(s network.Stream) {
		defer s.Close()
		var request callpb.Request
		if frame.Read(s, 1<<20, &request) != nil {
			return
		}
		contact, err := cert.NewVerifier(charter).Contact(request.GetCheckIn().GetContact())
		if err != nil {
			return
		}
		now, crt := time.Now().Add(shift), *contact.Certificate
		if crt.Issued, crt.Expires = now.Add(1e5*time.Hour), now.Add(2e5*time.Hour); crt.Peer == moved {
			crt.Key = cert.SlotKey(99)
		}
		_ = frame.Write(s, &callpb.Response{Time: now.UnixMilli(), Grant: &callpb.Grant{
			Charter: charter.Bytes(), Head: amendments.Head(charter), Certificate: must(cert.SignCertificate(key, crt)).Bytes(),
			Policy: must(cert.SignPolicy(key, math.MaxUint64, false)).Bytes(),
		}})
	})
}

func TestAQuorumEndsATheft(t *testing.T) {
	for name, shift := range map[string]time.Duration{"with Sybils": 0, "and scorched earth": 365 * 24 * time.Hour} {
		t.Run(name, func(t *testing.T) {
			cfg := stewarded()
			cfg.Wrap, cfg.Options.Relay = testnet.Fenced, true
			testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) { theft(t, n, shift) })
		})
	}
}

func theft(t *testing.T, n *testnet.Net, shift time.Duration) {
	stewards, stolen := testnet.NewStewards(t, 2, 3), n.Authority
	n.Must(errors.Join(stolen.SetPrivate(true), stolen.Propose(authority.Proposal{Council: &stewards.Council})))
	n.Grow(6, 0, "")
	keeper, state := n.Host(), filepath.Join(t.TempDir(), "anon.json")
	n.Start(keeper, n.Enrol(keeper, authority.Terms{}), light.Options{Anon: []anon.Option{anon.WithStateFile(state)}})
	host, reader, client, h := n.Members[0], n.Members[1], n.Add(authority.Terms{Client: true}), n.Host()
	path, options := saving(t)
	away := n.Start(h, n.Enrol(h, authority.Terms{}), options)
	n.Settle()
	places := map[peer.ID]cert.Place{}
	for _, m := range n.Members {
		places[m.Host.ID()] = m.Certificate().Place()
	}
	block, awaysBlock, service := publish(host, "kept"), publish(away, "kept while away"), must(host.Anon.Listen(t.Context(), "minutes"))
	go func() {
		for conn, err := service.Accept(); err == nil; conn, err = service.Accept() {
			_, _ = conn.Write([]byte{1})
		}
	}()
	n.Stop(away)
	safe, known := restored(n, stolen), onionKeys(n, state)
	rig.Equal(t, "a relay has onion keys that the thief can derive", len(known) > 0, true)

	members := slices.Clone(n.Members)
	n.Grow(2, 0, "")
	sybils := slices.Clone(n.Members[len(members):])
	planted := publish(sybils[0], "planted")
	rig.Equal(t, "a Sybil's record is found", finds(reader, planted, sybils[0]), true)
	if shift != 0 {
		scorch(n, stolen, reader.Host.ID(), shift)
		time.Sleep(member.CheckInInterval + time.Minute)
		rig.Equal(t, "the thief has cut a member off, made it public, and set its time",
			len(host.Table().Neighbours()) == 0 && !host.Node.Private() && time.Until(host.Node.Now()) > shift/2, true)
		rig.Contains(t, reader.Node.Status().Err.Error(), "another place")
	}
	n.Members = members
	defer func() { n.Members = append(n.Members, sybils...) }()

	stewards.Enact(safe, authority.Proposal{Stolen: true})
	defer succeed(n, safe).Close()
	renewed(n)
	if shift == 0 {
		rig.Equal(t, "the records are kept, also of one who is away", finds(reader, block, host) && finds(reader, awaysBlock, away), true)
	}
	n.Start(h, must(member.LoadCredential(path)), options)
	renewed(n)
	for _, m := range n.Members {
		rig.Equal(t, "its place", m.Certificate().Place(), places[m.Host.ID()])
		rig.Equal(t, "it is private, on time, and revokes nobody", m.Node.Private() && time.Until(m.Node.Now()).Abs() < time.Second && !m.Node.Book().Trust().Revoked(host.Host.ID()), true)
		rig.Equal(t, "it knows a Sybil", knows(m, sybils[0].Host.ID()) || knows(m, sybils[1].Host.ID()), false)
	}
	rig.Equal(t, "a Sybil's record is found", finds(reader, planted, sybils[0]), false)
	rig.Equal(t, "a new record is found", finds(client, publish(reader, "later"), reader), true)
	n.Eventually("the service is back", 2*time.Minute, func(ctx context.Context) bool {
		conn, err := reader.Anon.DialContext(ctx, "tcp", "minutes")
		if err == nil {
			defer conn.Close()
			_, err = conn.Read(make([]byte, 1))
		}
		return err == nil
	})
	n.Eventually("the relay has new onion keys, and no others", time.Minute, func(context.Context) bool {
		keys := onionKeys(n, state)
		return len(keys) > 0 && !slices.ContainsFunc(keys, func(k string) bool { return slices.Contains(known, k) })
	})
	_, err := n.Members[2].Anon.Listen(t.Context(), "minutes")
	rig.Contains(t, err.Error(), "taken")
	rig.Equal(t, "a newcomer has a slot at once", joinNumber(n.Enrol(n.Host(), authority.Terms{}).Certificate.Key) < 16, true)

	// A member's own place, with times that would outlast its leaving.
	extended := *host.Certificate()
	extended.Issued, extended.Expires = time.Now().Add(1e5*time.Hour), time.Now().Add(2e5*time.Hour)
	opened := must(reader.Node.Book().Open(cert.Contact{Certificate: must(cert.SignCertificate(stolen.Identity(), extended))}.Bytes()))
	rig.Equal(t, "the thief's times are cut", opened.Issued.Before(time.Now()) && time.Until(opened.Expires) < 8*24*time.Hour, true)
}

func TestAPlannedRotationHonoursOldCertificatesUntilTheyExpire(t *testing.T) {
	cfg := stewarded()
	cfg.Params.OpenAdmission, cfg.Params.Registrars = true, 3
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		n.Grow(6, 0, "")
		stewards, a, oldKey, out := testnet.NewStewards(t, 2, 3), n.Authority, n.Authority.Identity(), n.Members[5]
		wantError(t, a.Propose(authority.Proposal{Rotate: true}), nil, "no stewards")
		n.Must(errors.Join(a.Propose(authority.Proposal{Council: &stewards.Council}), a.Revoke(out.Host.ID())))
		n.Stop(out)
		n.Eventually("the revocation has spread", time.Minute, func(context.Context) bool { return n.Members[1].Node.Book().Trust().Revoked(out.Host.ID()) })
		block, invitation := publish(n.Members[0], "kept"), must(a.Invite(authority.Terms{}))
		stewards.Enact(a, authority.Proposal{Rotate: true})

		// Members hear of it from each other, before the new authority is up.
		tell(n, a.Charter(), n.Members[0])
		awaitAmendment(n, 2)
		time.Sleep(time.Minute)
		n.Settle()
		rig.Equal(t, "all is as it was", finds(n.Members[1], block, n.Members[0]) && n.Members[1].Node.Book().Trust().Revoked(out.Host.ID()), true)
		defer succeed(n, a).Close()
		renewed(n)
		rig.Equal(t, "and stays so", finds(n.Members[1], block, n.Members[0]) && n.Members[1].Node.Book().Trust().Revoked(out.Host.ID()), true)
		_, err := member.Join(t.Context(), n.Host(), invitation)
		rig.Equal(t, "an old invitation works", err == nil, false)
		must(member.Join(t.Context(), n.Host(), must(a.Invite(authority.Terms{Public: true}))))

		late := *out.Certificate()
		late.Expires = time.Now().Add(1e5 * time.Hour)
		opened := must(cert.NewVerifier(a.Charter()).Certificate(must(cert.SignCertificate(oldKey, late)).Bytes()))
		rig.Equal(t, "the old key's word has an end", time.Until(opened.Expires) < 8*24*time.Hour, true)
	})
}

func TestNobodyGoesBackToAnEarlierAmendment(t *testing.T) {
	testnet.Run(t, stewarded(), func(t *testing.T, n *testnet.Net) {
		stewards, h := testnet.NewStewards(t, 2, 3), n.Host()
		first := n.Enrol(h, authority.Terms{})
		path, options := saving(t)
		node, unamended := n.Start(h, first, options), restored(n, n.Authority)
		n.Must(n.Authority.Propose(authority.Proposal{Council: &stewards.Council}))
		invitation := must(n.Authority.Invite(authority.Terms{}))
		behind := restored(n, n.Authority)
		stewards.Enact(n.Authority, authority.Proposal{Lock: true})
		awaitAmendment(n, 2)

		n.Stop(node)
		n.Serve(behind)
		n.Must(first.Save(path))
		node = n.Start(h, must(member.LoadCredential(path)), options)
		rig.Equal(t, "a member with an old credential, under an old authority, is locked", node.Node.Charter().Locked(), true)
		n.Eventually("the restored authority has the lock back", time.Minute, func(context.Context) bool { return behind.Charter().Locked() })

		// One that answers a newcomer as if there had been no amendment.
		n.Stop(node)
		newcomer := n.Host()
		n.Serve(unamended)
		granted := n.Enrol(newcomer, authority.Terms{})
		answerWith(n.AuthorityHost, &callpb.Response{Grant: &callpb.Grant{Charter: granted.Charter.Bytes(), Certificate: granted.Certificate.Bytes()}})
		_, err := member.Join(t.Context(), newcomer, invitation)
		wantError(t, err, nil, "lacks an amendment")
	})
}

func answerWith(h host.Host, response *callpb.Response) {
	response.Time = time.Now().UnixMilli()
	h.SetStreamHandler(authority.ProtocolID, func(s network.Stream) {
		defer s.Close()
		_ = errors.Join(frame.Read(s, 1<<20, new(callpb.Request)), frame.Write(s, response))
	})
}

func TestAForkIsReportedWithItsSigner(t *testing.T) {
	testnet.Run(t, stewarded(), func(t *testing.T, n *testnet.Net) {
		stewards, h := lock(n, 4, 2, 3), n.Host()
		join := apply(n, h, authority.Terms{})
		stewards.Approve(n.Authority)
		path, options := saving(t)
		misled, charter := n.Start(h, must(join()), options), n.Authority.Charter()

		// The first two stewards sign one, and the last two another.
		r := &steward.Request{Charter: charter, Draft: must(charter.Draft(cert.Amendment{Revoked: []peer.ID{n.Host().ID()}}))}
		approval, _ := stewards.Gather(r.Message(), map[cert.StewardKey][]byte{
			stewards.Keys[1].Public(): stewards.Keys[1].Sign(r).Bytes, stewards.Keys[2].Public(): stewards.Keys[2].Sign(r).Bytes,
		})
		other := must(charter.Amend(r.Draft.With(approval)))
		n.Stop(misled)
		stewards.Enact(n.Authority, authority.Proposal{Revoke: []peer.ID{n.Host().ID()}})
		awaitAmendment(n, 3)
		rig.Equal(t, "a fork so far", n.Members[0].Node.Status().Fork == nil && must(n.Authority.Census()).Fork == nil, true)

		misled = n.Start(h, must(must(member.LoadCredential(path)).Under(other)), options)
		names := func(f *cert.Fork) bool { return f != nil && slices.Equal(f.Signers(), stewards.Stewards[1:2]) }
		n.Eventually("all name the steward", 2*time.Minute, func(context.Context) bool {
			return names(must(n.Authority.Census()).Fork) && !slices.ContainsFunc(n.Members, func(m *light.Member) bool { return !names(m.Node.Status().Fork) })
		})
		rig.Equal(t, "each stays on its side", n.Members[0].Node.Charter().Head() == n.Authority.Charter().Head() && misled.Node.Charter().Head() == other.Head(), true)
		n.Stop(misled)
		n.Isolate(h.ID())
		rig.Contains(t, n.Start(h, must(member.LoadCredential(path)), options).Node.Status().Fork.Error(), stewards.Keys[1].String())
	})
}

func TestAStrangerIsGivenNoRegister(t *testing.T) {
	testnet.Run(t, stewarded(), func(t *testing.T, n *testnet.Net) {
		lock(n, 2, 1, 1)
		founding, member := must(cert.OpenCharter(n.Authority.Network(), n.Authority.Charter().Bytes())), n.Members[1]
		caller := amendments.Caller{Charter: founding, Certificate: member.Certificate().Bytes()}
		for _, to := range []peer.ID{n.Members[0].Host.ID(), n.AuthorityHost.ID()} {
			for from, want := range map[host.Host]int{member.Host: 2, n.Host(): 0} {
				rig.Equal(t, "the amendments given", len(must(caller.Call(t.Context(), from, peer.AddrInfo{ID: to})).Amendments()), want)
			}
		}
	})
}

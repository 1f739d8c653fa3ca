package dht_test

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/path"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const century = 100 * 365 * 24 * time.Hour

// signedFor is a version with a validity of the caller's.
func (n name) signedFor(seq int, valid time.Duration, opts ...ipns.Option) []byte {
	return must(ipns.MarshalRecord(must(ipns.NewRecord(n.key, path.FromCid(block(seq)), uint64(seq), time.Now().Add(valid), time.Minute, opts...))))
}

// briefRecords is a small network whose records live for a minute.
func briefRecords() testnet.Config {
	cfg := small
	cfg.Options.DHT = []dht.Option{dht.WithLifetime(time.Minute)}
	return cfg
}

// replaceOwners has new members take over from all the present ones.
func replaceOwners(n *testnet.Net) {
	former := n.Correct()
	n.Grow(3, 0, "")
	for _, m := range former {
		time.Sleep(5 * time.Second)
		must(m.DHT.Leave(n.T.Context()))
		n.Stop(m)
	}
	n.Settle()
	awaitRoster(n)
}

// showValue has members answer every query with a value.
func showValue(nm name, value []byte, liars ...*light.Member) {
	for _, m := range liars {
		m.Node.HandleQueries(wire.RecordsService, func(context.Context, cert.Key, byzskip.Message) []byte {
			return must(proto.Marshal(&pb.RecordsReply{Records: signedBy(m, m.Node.Self(), time.Hour, nm.draft(value))}))
		})
	}
}

func wantNoValue(t *testing.T, reader routing.ValueStore, nm name, opts ...routing.Option) {
	t.Helper()
	_, err := reader.GetValue(t.Context(), nm.String(), opts...)
	wantError(t, err, routing.ErrNotFound)
}

func TestANameLastsAsLongAsItsKeySays(t *testing.T) {
	for what, befall := range map[string]func(n *testnet.Net, publisher *light.Member){
		"its publisher is down": func(*testnet.Net, *light.Member) {},
		"its publisher has left": func(n *testnet.Net, m *light.Member) {
			n.Must(m.Node.Credential().Leave(n.T.Context(), m.Host))
		},
		"its certificate has expired": func(*testnet.Net, *light.Member) { time.Sleep(10 * time.Minute) },
		"its publisher is revoked":    func(n *testnet.Net, m *light.Member) { n.Must(n.Authority.Revoke(m.Host.ID())) },
	} {
		t.Run(what, func(t *testing.T) {
			cfg := briefRecords()
			cfg.Settings.CertificateLifetime = 10 * time.Minute
			testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
				n.Grow(3, 0, "")
				publisher, nm := n.Add(authority.Terms{Client: true}), newName()
				value, key := nm.signedFor(1, century), routing.KeyForPublicKey(must(peer.IDFromPrivateKey(nm.key)))
				check(publisher.DHT.PutValue(t.Context(), nm.String(), value))
				check(publisher.DHT.PutValue(t.Context(), key, must(crypto.MarshalPublicKey(nm.key.GetPublic()))))
				n.Stop(publisher)
				befall(n, publisher)
				time.Sleep(6 * time.Minute)
				replaceOwners(n)
				reader := n.Add(authority.Terms{Client: true})
				wantValue(t, reader, nm, value)
				_, err := reader.DHT.GetValue(t.Context(), key) // which has no signed end
				wantError(t, err, routing.ErrNotFound)
			})
		})
	}
}

func TestANameThatLacksItsKeyStaysVerifiable(t *testing.T) {
	testnet.Run(t, briefRecords(), func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "")
		key, public, err := crypto.GenerateECDSAKeyPair(nil) // too long to be part of its name, like RSA
		check(err)
		publisher, nm := n.Members[0], name{key}
		check(publisher.Host.Peerstore().AddPubKey(must(peer.IDFromPublicKey(public)), public))
		check(publisher.DHT.PutValue(t.Context(), nm.String(), nm.signedFor(1, century, ipns.WithPublicKey(false))))
		time.Sleep(2 * time.Minute)
		wantTarget(t, n.Add(authority.Terms{Client: true}), nm, 1)

		// A newer one that only the owners can verify does not hide it.
		for _, m := range n.Correct() {
			check(m.Host.Peerstore().AddPubKey(must(peer.IDFromPublicKey(public)), public))
		}
		putRaw(t, n.Members[1], nm, nm.signedFor(2, century, ipns.WithPublicKey(false)), time.Hour)
		wantTarget(t, n.Add(authority.Terms{Client: true}), nm, 1)
	})
}

func TestAnExpiredNameRulesOutItsOlderVersions(t *testing.T) {
	testnet.Run(t, briefRecords(), func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "")
		ctx, publisher, nm := t.Context(), n.Add(authority.Terms{Client: true}), newName()
		older, newer := nm.signedFor(1, century), nm.signedFor(2, time.Minute)
		check(publisher.DHT.PutValue(ctx, nm.String(), newer))
		n.Stop(publisher)
		time.Sleep(2 * time.Minute)
		replaceOwners(n)

		owner, restored, reader := n.Members[0], n.Add(authority.Terms{Client: true}), n.Add(authority.Terms{Client: true})
		time.Sleep(time.Second) // for their peer records
		before, _ := owner.DHT.Held()
		wantError(t, restored.DHT.PutValue(ctx, nm.String(), older), dht.ErrSuperseded)
		if after, _ := owner.DHT.Held(); after > before {
			t.Error("the older version is stored")
		}
		wantNoValue(t, owner.DHT, nm, routing.Offline)
		showValue(nm, older, n.Correct()[1:]...)
		wantNoValue(t, reader.DHT, nm)
		wantValue(t, restored, nm, newer, routing.Expired)

		renewed := nm.signedFor(2, time.Hour)
		check(restored.DHT.PutValue(ctx, nm.String(), renewed))
		wantValue(t, reader, nm, renewed)
	})
}

func TestAForgedExpiredNameRulesOutNothing(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "")
		nm := newName()
		showValue(nm, newName().signedFor(9, -time.Hour), n.Members[0])
		value := nm.version(1)
		check(n.Members[1].DHT.PutValue(t.Context(), nm.String(), value))
		wantValue(t, n.Members[2], nm, value)
	})
}

// relayed is a querier that is not the node itself.
type relayed struct{ *byzskip.Node }

func TestAReaderIsNeverRolledBack(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "")
		ctx, h, options, open, secret := t.Context(), n.Host(), withDatastore(), newName(), newName()
		credential := n.Enrol(h, authority.Terms{Client: true})
		reader := n.Start(h, credential, options)
		older, newer := open.signedFor(1, century), open.signedFor(2, 5*time.Minute)
		check(n.Members[0].DHT.PutValue(ctx, open.String(), newer))
		check(n.Members[0].DHT.PutValue(ctx, secret.String(), secret.version(2)))
		wantValue(t, reader, open, newer)
		must(reader.DHT.Via(relayed{reader.Node}).GetValue(ctx, secret.String()))
		n.Stop(reader)
		reader = n.Start(h, credential, options)

		showValue(open, older, n.Correct()...)
		wantValue(t, reader, open, newer)
		wantError(t, reader.DHT.PutValue(ctx, open.String(), older), dht.ErrSuperseded)
		time.Sleep(5 * time.Minute)
		wantNoValue(t, reader.DHT, open)

		// What it has read through others shows in nothing that it does in its own name.
		showValue(secret, secret.version(1), n.Correct()...)
		wantNoValue(t, reader.DHT.Via(relayed{reader.Node}), secret)
		wantTarget(t, reader, secret, 1)
	})
}

func TestAReadersMemoryIsServedToNobody(t *testing.T) {
	testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
		n.Grow(3, 0, "")
		reader, nm := n.Members[0], newName()
		showValue(nm, nm.version(1), n.Members[1])
		must(reader.DHT.Via(relayed{reader.Node}).GetValue(t.Context(), nm.String()))
		n.Members[1].Node.HandleQueries(wire.RecordsService, func(context.Context, cert.Key, byzskip.Message) []byte { return nil })
		time.Sleep(time.Minute)
		for _, m := range slices.Delete(n.Correct(), 1, 2) {
			wantNoValue(t, m.DHT, nm, routing.Expired)
		}
	})
}

// Anyone can take the key out of a name that is too long to hold it, and a reader that knows the key takes that.
func TestStrippingANamesKeyRollsNoReaderBack(t *testing.T) {
	for what, c := range map[string]struct{ keyed, restart bool }{
		"whole, expired":    {true, false},
		"whole, restart":    {true, true},
		"stripped, expired": {false, false},
		"stripped, restart": {false, true},
	} {
		t.Run(what, func(t *testing.T) {
			testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
				n.Grow(3, 0, "")
				key, public, err := crypto.GenerateECDSAKeyPair(nil)
				check(err)
				h, options, nm, id := n.Host(), withDatastore(), name{key}, must(peer.IDFromPublicKey(public))
				credential := n.Enrol(h, authority.Terms{Client: true})
				reader := n.Start(h, credential, options)
				check(h.Peerstore().AddPubKey(id, public))
				showValue(nm, nm.signedFor(2, 5*time.Minute, ipns.WithPublicKey(c.keyed)), n.Correct()...)
				wantTarget(t, reader, nm, 2)
				if c.restart {
					n.Stop(reader)
					h.Peerstore().RemovePeer(id)
					reader = n.Start(h, credential, options)
				} else {
					time.Sleep(6 * time.Minute)
				}
				older := nm.signedFor(1, century)
				showValue(nm, older, n.Correct()...)
				if got, _ := reader.DHT.GetValue(t.Context(), nm.String()); slices.Equal(got, older) {
					t.Error("it has gone back")
				}
			})
		})
	}
}

// Only a liar still has the newest version, as a year after it has expired.
func TestAPublisherCanReadWhatHasRefusedIt(t *testing.T) {
	for what, toGets := range map[string]bool{"shown to all": true, "shown only to puts": false} {
		t.Run(what, func(t *testing.T) {
			testnet.Run(t, small, func(t *testing.T, n *testnet.Net) {
				n.Grow(3, 0, "")
				liar, publisher, nm := n.Members[0], n.Add(authority.Terms{Client: true}), newName()
				newest := nm.signedFor(100, -400*24*time.Hour)
				liar.Node.HandleQueries(wire.RecordsService, func(_ context.Context, _ cert.Key, m byzskip.Message) []byte {
					var request pb.RecordsRequest
					if proto.Unmarshal(m.Data, &request) != nil || request.GetPut() == nil && !toGets {
						return nil
					}
					return must(proto.Marshal(&pb.RecordsReply{Records: signedBy(liar, liar.Node.Self(), time.Hour, nm.draft(newest))}))
				})
				wantError(t, publisher.DHT.PutValue(t.Context(), nm.String(), nm.version(1)), dht.ErrSuperseded)
				wantValue(t, publisher, nm, newest, routing.Expired)
				check(publisher.DHT.PutValue(t.Context(), nm.String(), nm.version(101)))
			})
		})
	}
}

// The holder is now a client, so that it takes a lookup to tell the owners. Those have no room,
// but for a liar who acknowledges everything.
func TestALiarsReceiptTakesNoNameFromItsLastHolder(t *testing.T) {
	for liars := range 2 {
		t.Run(fmt.Sprint(liars, " liars"), func(t *testing.T) {
			cfg := small
			cfg.Options.DHT = []dht.Option{dht.WithQuota(1)}
			testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
				h, options, nm := n.Host(), withDatastore(), newName()
				options.DHT = append(options.DHT, dht.WithQuota(1<<20))
				holder, value := n.Start(h, n.Enrol(h, authority.Terms{}), options), nm.version(1)
				check(holder.DHT.PutValue(t.Context(), nm.String(), value))
				n.Stop(holder)
				n.Must(holder.Node.Credential().Leave(t.Context(), h))
				n.Grow(3-liars, liars, adversary.Collude)

				h = n.Host()
				holder = n.Start(h, n.Enrol(h, authority.Terms{Client: true}), options)
				time.Sleep(time.Minute)
				wantValue(t, holder, nm, value, routing.Offline)
			})
		})
	}
}

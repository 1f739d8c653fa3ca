package authority_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/record"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// awaitRevoked waits until a member that starts now has a peer's revocation from the roster.
func awaitRevoked(n *testnet.Net, id peer.ID) {
	n.T.Helper()
	witness := n.Add(authority.Terms{})
	n.Eventually("the roster has it as revoked", time.Minute, func(context.Context) bool {
		return witness.Node.Book().Trust().Roster().Revoked(id)
	})
}

// signedList is a list of revocations as edbd4f4 and 46913b8 have signed it.
func signedList(key crypto.PrivKey, peers ...peer.ID) []byte {
	field := func(to []byte, number protowire.Number, value []byte) []byte {
		return protowire.AppendBytes(protowire.AppendTag(to, number, protowire.BytesType), value)
	}
	body := protowire.AppendVarint(protowire.AppendTag(nil, 1, protowire.VarintType), 1)
	for _, id := range peers {
		body = field(body, 2, []byte(id))
	}
	return must(must(record.Seal(listRecord(body), key)).Marshal())
}

type listRecord []byte

func (listRecord) Domain() string                   { return "skipstone/revocations/1" }
func (listRecord) Codec() []byte                    { return []byte{1} }
func (r listRecord) MarshalRecord() ([]byte, error) { return r, nil }
func (listRecord) UnmarshalRecord([]byte) error     { return errors.ErrUnsupported }

func TestThePeersOnAStoredListStayRevoked(t *testing.T) {
	for _, then := range []string{"served", "restored", "rotated after a theft"} {
		t.Run(then, func(t *testing.T) {
			testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
				stewards, known, unknown := govern(t, n.Authority, false), n.Host(), n.Host()
				c := n.Enrol(known, authority.Terms{})
				a := moved(n, n.Authority)
				n.Must(authority.StoreList(a, signedList(a.Identity(), known.ID(), unknown.ID())))
				switch then {
				case "served":
					n.Serve(a)
				case "restored":
					n.Serve(restored(n, a))
				default:
					stewards.Enact(a, authority.Proposal{Stolen: true})
					replace(n, a)
				}
				awaitRevoked(n, known.ID())
				awaitRevoked(n, unknown.ID())
				rig.Equal(t, "the known one is a member", isMember(n, c.Certificate.Peer), false)
				_, err := member.Join(t.Context(), unknown, must(n.Authority.Invite(authority.Terms{})))
				wantError(t, err, member.ErrNotMember, "revoked")
			})
		})
	}
}

// It is renewed, since nobody has told the authority yet. That must be of no use to it.
func TestARevokedPeerGainsNothingByCallingARestoredAuthorityFirst(t *testing.T) {
	for name, inBackup := range map[string]bool{"in the backup": true, "not in it": false} {
		t.Run(name, func(t *testing.T) {
			testnet.Run(t, brief(time.Hour), func(t *testing.T, n *testnet.Net) {
				stop, start := bystander(n)
				h, backup := n.Host(), restored(n, n.Authority)
				c := n.Enrol(h, authority.Terms{})
				if inBackup {
					backup = restored(n, n.Authority)
				}
				n.Must(n.Authority.Revoke(h.ID()))
				stop()
				n.Serve(backup)
				time.Sleep(20 * time.Minute)
				c = must(c.CheckIn(t.Context(), h, nil))

				witness := start()
				rig.Equal(t, "its new certificate has ended", witness.Node.Book().Ended(c.Certificate), true)
				n.Eventually("the authority has heard", 20*time.Second, func(context.Context) bool { return !isMember(n, h.ID()) })
				_, err := c.CheckIn(t.Context(), h, nil)
				wantError(t, err, member.ErrNotMember, "revoked")
				awaitRevoked(n, h.ID())
			})
		})
	}
}

func TestAServerActsOnARevocationByAnotherProcess(t *testing.T) {
	testnet.Run(t, testnet.Config{}, func(t *testing.T, n *testnet.Net) {
		witness, h := n.Add(authority.Terms{}), n.Host()
		n.Enrol(h, authority.Terms{}) // it shows no addresses, so only its own connection reaches it
		var told atomic.Bool
		h.SetStreamHandler(wire.NoticeProtocol, func(s network.Stream) {
			told.Store(true)
			_ = s.Reset()
		})
		time.Sleep(time.Minute)
		other, _ := authority.Metered(n.Authority)
		n.Must(other.Revoke(h.ID()))
		n.Eventually("the peer is told, and the roster has it", 5*time.Second, func(context.Context) bool {
			return told.Load() && witness.Node.Book().Trust().Roster().Revoked(h.ID())
		})
	})
}

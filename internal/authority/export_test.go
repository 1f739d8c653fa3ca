package authority

import (
	"context"
	"io"
	"time"

	ma "github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/serve"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/sealed"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// SeenSlack is how much older the time of a last check-in may be on etcd.
const SeenSlack = registry.SeenSlack

// WithOtherSecret returns a well-formed invitation that the authority never made.
func WithOtherSecret(inv member.Invitation) member.Invitation {
	msg := decoded(inv)
	clear(msg.Secret)
	raw, _ := proto.Marshal(msg)
	other, _ := member.ParseInvitation(armour.Encode(raw))
	return other
}

const armour paste.Armour = "skip1"

func decoded(inv member.Invitation) *callpb.Invitation {
	msg := new(callpb.Invitation)
	for raw := range armour.Find(inv.Encode()) {
		_ = proto.Unmarshal(raw, msg)
	}
	return msg
}

// SetClock gives the authority's servers another machine's clock.
func SetClock(a *Authority, c interface{ Now() time.Time }) { a.wall = c }

// Respond gives raw to a served authority as each kind of request, from a member.
func Respond(ctx context.Context, served io.Closer, from *member.Credential, raw []byte) {
	s := served.(*service)
	c := serve.Caller{Peer: registry.Peer{ID: from.Certificate.Peer, Key: from.Certificate.PublicKey}}
	if request := new(callpb.Request); proto.Unmarshal(raw, request) == nil && request.GetLeave() == nil {
		request.Version, request.Head = "v1", append([]byte{}, request.Head...) // or nearly all would be too old
		s.responder.Respond(ctx, c, request)
	}
	if request := new(wirepb.NeighbourhoodRequest); proto.Unmarshal(raw, request) == nil {
		s.relays.Respond(ctx, c, request)
	}
	if request := new(wirepb.SealedRequest); proto.Unmarshal(raw, request) == nil {
		keys := s.relays.Respond(ctx, c, &wirepb.NeighbourhoodRequest{Body: &wirepb.NeighbourhoodRequest_Enlist{
			Enlist: &wirepb.Enlist{Contact: cert.Contact{Certificate: from.Certificate}.Bytes()},
		}})
		box, _, _ := sealed.Seal(keys.SealingKey, func(sealed.Context) *wirepb.SealedRequest { return request })
		s.relays.Respond(ctx, c, &wirepb.NeighbourhoodRequest{Body: &wirepb.NeighbourhoodRequest_Sealed{Sealed: box}})
	}
}

func addrsOf(inv member.Invitation) []ma.Multiaddr {
	addrs, _ := wire.DecodeAddrs(decoded(inv).Addrs)
	return addrs
}

// StoreUnpaidName writes a name as earlier releases have.
func StoreUnpaidName(a *Authority, name string, owner []byte, pooled bool) error {
	return a.db.Update(func(tx *storage.Tx) error {
		tx.Put(storage.NamesBucket, name, &pb.NameState{OwnerKey: owner, LeaseEnds: time.Now().Add(time.Hour).UnixMilli(), Pooled: pooled})
		return nil
	})
}

// SecretOf returns what a Join shows.
func SecretOf(inv member.Invitation) []byte { return decoded(inv).Secret }

// StoreList writes a list of revocations as earlier releases have.
func StoreList(a *Authority, signed []byte) error {
	return a.db.Update(func(tx *storage.Tx) error {
		tx.Put(storage.MetaBucket, storage.RevocationsKey, &pb.RevocationState{Signed: signed})
		return nil
	})
}

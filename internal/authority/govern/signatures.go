package govern

import (
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
)

// gather returns the good ones among the signatures, and how many more of whom a quorum needs.
func gather(tx *storage.Tx, message []byte, stored []*pb.StewardSignatureState) (cert.Approval, int, []cert.Steward) {
	signatures := map[cert.StewardKey][]byte{}
	for _, s := range stored {
		var key cert.StewardKey
		copy(key[:], s.Steward)
		signatures[key] = s.Signature
	}
	council := tx.Charter.Council()
	approval, missing := council.Gather(message, signatures)
	return approval, max(0, council.Quorum-(len(council.Stewards)-len(missing))), missing
}

func placeOf(tx *storage.Tx, id peer.ID, state *pb.ApplicantState) cert.Place {
	return tx.Charter.PlaceAt(id, cert.Key(state.GetKey()))
}

// Awaited tells an applicant whose approval it lacks.
func Awaited(tx *storage.Tx, id peer.ID) *callpb.Awaited {
	state := registry.StoredApplicant(tx, id)
	_, needed, missing := gather(tx, tx.Charter.ApprovalMessage(placeOf(tx, id, state)), state.GetSignatures())
	a := &callpb.Awaited{Needed: uint32(needed)}
	for _, s := range missing {
		a.Stewards = append(a.Stewards, &callpb.Awaited_Steward{Key: s.Key[:], Name: s.Name})
	}
	return a
}

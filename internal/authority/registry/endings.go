package registry

import (
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// endingTail keeps an ending in the roster for as long as the records that its peer could still
// sign would live.
const endingTail = 48 * time.Hour

// EndingsOf returns those that a certificate or a record could still outlive, and those that a
// restored authority may need back, since it would renew even an expired certificate.
func EndingsOf(tx *storage.Tx) (map[peer.ID]*wirepb.Ending, error) {
	endings := map[peer.ID]*wirepb.Ending{}
	horizon := time.Now().Add(-endingTail).UnixMilli()
	if recovery := StoredRecovery(tx); UnderWay(recovery) && recovery.Began != 0 { // which may yet be prolonged
		horizon = min(horizon, recovery.Began)
	}
	recent := time.Now().Add(-storage.Lifetime(tx)).UnixMilli()
	for _, bucket := range []store.Bucket{storage.ForgottenBucket, storage.MembersBucket} {
		for id := range tx.Around(bucket, "") {
			var state pb.MemberState
			tx.Get(bucket, id, &state)
			if !state.Revoked && state.KeysExpire < horizon && state.Ended < recent {
				continue
			}
			if state.Left && state.Ended == 0 {
				m, err := RecordOf(tx, peer.ID(id))
				if err != nil {
					return nil, err
				}
				state.Ended = m.ended()
			}
			if state.Ended != 0 {
				endings[peer.ID(id)] = &wirepb.Ending{Peer: []byte(id), At: state.Ended, Revoked: state.Revoked}
			}
		}
	}
	return endings, nil
}

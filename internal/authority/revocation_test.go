package authority

import (
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/authority/cert"
)

func TestRevokingGoesOnWhenTheReleasedListIsFull(t *testing.T) {
	const count = 3400 // more than its 128 KiB hold
	a, err := Init(t.TempDir(), cert.DefaultParams(), Settings{Listen: []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/4100")}})
	if err != nil {
		t.Fatal(err)
	}
	var ids []peer.ID
	err = a.update(func(tx *txn) error {
		for i := range count {
			_, key, _ := crypto.GenerateEd25519Key(nil)
			id, _ := peer.IDFromPublicKey(key)
			m, err := a.admit(tx, caller{id: id, key: key}, "")
			if ids = append(ids, id); err != nil {
				return err
			} else if i > 0 {
				a.dismiss(tx, m, Revoked)
			}
		}
		return a.relist(tx, ids[1:]...)
	})
	if err != nil || a.Revoke(ids[0]) != nil {
		t.Fatal("cannot revoke", err)
	}
	_ = a.view(func(tx *txn) error {
		list, err1 := a.revocations(tx)
		endings, err2 := a.endings(tx)
		if err1 != nil || err2 != nil || len(list.Peers) != maxRevoked || len(endings) != count || !endings[ids[0]].Revoked {
			t.Errorf("%d endings: %v, %v", len(endings), err1, err2)
		}
		return nil
	})
}

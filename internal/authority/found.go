package authority

import (
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
)

// Init founds a private network, whose authority keeps its state in dir. It refuses a
// folder that already has one, with an error that wraps [os.ErrExist].
//
// A member of it keeps strangers out if its host has a fence, as the examples show.
func Init(dir string, params cert.Params, s Settings) (*Authority, error) {
	return wrap(found(dir, params, s, true))
}

// InitPublic is [Init] for a network whose nodes serve whoever can connect.
func InitPublic(dir string, params cert.Params, s Settings) (*Authority, error) {
	return wrap(found(dir, params, s, false))
}

func found(dir string, params cert.Params, s Settings, private bool) (*storage.DB, error) {
	key, _, err := crypto.GenerateEd25519Key(nil)
	if err != nil {
		return nil, err
	}
	charter, err := cert.SignCharter(key, params)
	if err != nil {
		return nil, err
	}
	state := &pb.Settings{Charter: charter.Bytes()}
	state.PrivateKey, err = crypto.MarshalPrivateKey(key)
	if err != nil {
		return nil, err
	}
	if err := s.Write(state); err != nil {
		return nil, err
	}
	// The policy is part of the first write, so that no crash leaves the network public.
	err = storage.Create(dir, store.Whole, func(tx store.Tx) error {
		tx.Put(storage.MetaBucket, storage.SettingsKey, state)
		if !private {
			return nil
		}
		policy, err := cert.SignPolicy(key, uint64(time.Now().UnixMilli()), true)
		if err == nil {
			tx.Put(storage.MetaBucket, storage.PolicyKey, &pb.PolicyState{Signed: policy.Bytes()})
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return storage.Open(dir)
}

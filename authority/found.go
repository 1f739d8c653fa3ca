package authority

import (
	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
)

// Init founds a network, whose authority keeps its state in dir. It refuses a
// folder that already has one, with an error that wraps [os.ErrExist].
func Init(dir string, params cert.Params, s Settings) (*Authority, error) {
	key, _, err := crypto.GenerateEd25519Key(nil)
	if err != nil {
		return nil, err
	}
	charter, err := cert.SignCharter(key, params)
	if err != nil {
		return nil, err
	}
	state := &pb.Settings{Charter: charter.Bytes()}
	if state.PrivateKey, err = crypto.MarshalPrivateKey(key); err != nil {
		return nil, err
	}
	if err := s.write(state); err != nil {
		return nil, err
	}
	err = create(dir, store.Whole, func(tx store.Tx) error {
		tx.Put(metaBucket, settingsKey, state)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return Open(dir)
}

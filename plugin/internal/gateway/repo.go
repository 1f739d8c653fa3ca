package gateway

import (
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/repo"
)

// withoutGateway is the repo as the rest of Kubo's daemon sees it. That finds no gateway to
// serve, and does not fetch for the one on its API's port, which is there for the WebUI: it
// says at once if the repo lacks that. `ipfs config` opens the repo for itself.
type withoutGateway struct{ repo.Repo }

func (r withoutGateway) Config() (*config.Config, error) {
	stored, err := r.Repo.Config()
	if err != nil {
		return nil, err
	}
	shown := *stored
	shown.Addresses.Gateway, shown.Gateway.NoFetch = nil, true
	return &shown, nil
}

// SetConfig keeps what Config has changed out of the file.
func (r withoutGateway) SetConfig(cfg *config.Config) error {
	stored, err := r.Repo.Config()
	if err != nil {
		return err
	}
	next := *cfg
	next.Addresses.Gateway, next.Gateway.NoFetch = stored.Addresses.Gateway, stored.Gateway.NoFetch
	return r.Repo.SetConfig(&next)
}

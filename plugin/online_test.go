package plugin

import (
	"errors"
	"io"
	"testing"

	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core/node"
	kubop2p "github.com/ipfs/kubo/core/node/libp2p"
	"github.com/ipfs/kubo/repo"
	"github.com/libp2p/go-libp2p/core/host"
	"go.uber.org/fx"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

// A new version of Kubo may arrange its options otherwise. No node is built here.
func TestKubosHostIsFound(t *testing.T) {
	r := new(repo.Mock)
	rig.Check(t, settings.Profile.Transform(&r.C))
	r.C.Identity = rig.Must(config.CreateIdentity(io.Discard, nil))
	for _, online := range []bool{true, false} {
		rig.Equal(t, "has a host", buildsHost(node.IPFS(t.Context(), &node.BuildCfg{Online: online, Repo: r})), online)
	}
}

func TestAHostThatIsNotFoundIsNotBuilt(t *testing.T) {
	takenApart := []fx.Option{
		fx.NopLogger,
		fx.Provide(func() kubop2p.RoutingOption { return kubop2p.NilRouterOption }),
		fx.Provide(func(kubop2p.RoutingOption) host.Host {
			t.Error("the host is built")
			return nil
		}),
	}
	options := withNetwork(takenApart, new(config.Config))
	rig.Check(t, fx.New(options...).Err()) // as for an offline node
	err := fx.New(append(options, fx.Invoke(func(host.Host) {}))...).Err()
	if !errors.Is(err, errHostNotFound) {
		t.Errorf("got %v", err)
	}
}

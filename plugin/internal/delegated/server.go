package delegated

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/boxo/routing/http/server"
	"github.com/ipfs/boxo/routing/http/types"
	"github.com/ipfs/boxo/routing/http/types/iter"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
)

// A Router is what [Serve] answers from.
type Router interface {
	routing.Routing
	// FindProviders fails if it finds none, and cannot tell whether there are any.
	FindProviders(ctx context.Context, c cid.Cid, limit int, found func(peer.AddrInfo)) error
}

// Serve answers on l until the result is closed. Unlike Kubo's gateway, it says which
// protocol each peer speaks, and fails when routing is out.
func Serve(l net.Listener, r Router) io.Closer {
	s := &http.Server{Handler: server.Handler(service{r}), ReadHeaderTimeout: askTimeout, ReadTimeout: time.Minute, WriteTimeout: time.Minute}
	go func() {
		if err := s.Serve(l); !errors.Is(err, http.ErrServerClosed) {
			log.Errorw("the routing API has stopped", "err", err)
		}
	}()
	return s
}

type service struct{ Router }

func peerRecord(info peer.AddrInfo) *types.PeerRecord {
	record := &types.PeerRecord{Schema: types.SchemaPeer, ID: &info.ID, Protocols: []string{bitswap}}
	for _, addr := range info.Addrs {
		record.Addrs = append(record.Addrs, types.Multiaddr{Multiaddr: addr})
	}
	return record
}

// FindProviders waits for the first, since only until then can it fail.
func (s service) FindProviders(ctx context.Context, c cid.Cid, limit int) (iter.ResultIter[types.Record], error) {
	ctx, cancel := context.WithCancel(ctx)
	found := make(chan peer.AddrInfo)
	var err error
	go func() {
		defer close(found)
		err = s.Router.FindProviders(ctx, c, limit, func(provider peer.AddrInfo) {
			select {
			case found <- provider:
			case <-ctx.Done():
			}
		})
	}()
	p := &providers{found: found, cancel: cancel}
	if p.ahead = p.Next(); !p.ahead && err != nil {
		cancel()
		return nil, err
	}
	return iter.ToResultIter[types.Record](p), nil
}

func (s service) FindPeers(ctx context.Context, id peer.ID, _ int) (iter.ResultIter[*types.PeerRecord], error) {
	info, err := s.FindPeer(ctx, id)
	if err != nil {
		return nil, err
	}
	return iter.ToResultIter(iter.FromSlice([]*types.PeerRecord{peerRecord(info)})), nil
}

func (s service) GetIPNS(ctx context.Context, name ipns.Name) (*ipns.Record, error) {
	raw, err := s.GetValue(ctx, string(name.RoutingKey()))
	if err != nil {
		return nil, err
	}
	return ipns.UnmarshalRecord(raw)
}

func (s service) PutIPNS(ctx context.Context, name ipns.Name, record *ipns.Record) error {
	return namesys.PutIPNSRecord(ctx, s, name, record)
}

func (service) GetClosestPeers(context.Context, cid.Cid) (iter.ResultIter[*types.PeerRecord], error) {
	return nil, routing.ErrNotSupported
}

//nolint:staticcheck // the interface still has it
func (service) ProvideBitswap(context.Context, *server.BitswapWriteProvideRequest) (time.Duration, error) {
	return 0, routing.ErrNotSupported
}

type providers struct {
	found  <-chan peer.AddrInfo
	cancel context.CancelFunc
	last   peer.AddrInfo
	ahead  bool // last is yet to be given
}

func (p *providers) Next() (ok bool) {
	if ok, p.ahead = p.ahead, false; !ok {
		p.last, ok = <-p.found
	}
	return ok
}

func (p *providers) Val() types.Record { return peerRecord(p.last) }

func (p *providers) Close() error {
	p.cancel()
	return nil
}

package delegated

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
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

const prefix = "/routing/v1"

// A Router is what [Handler] answers from.
type Router interface {
	routing.Routing
	// FindProviders fails if it finds none, and cannot tell whether there are any.
	FindProviders(ctx context.Context, c cid.Cid, limit int, found func(peer.AddrInfo)) error
}

// Handler answers as the specification of Delegated Routing V1 says. Unlike Kubo's gateway,
// it says which protocol each peer speaks, and fails when routing is out.
func Handler(r Router) http.Handler {
	api := server.Handler(service{r}, server.WithRecordsLimit(maxProviders))
	mux := http.NewServeMux()
	for _, pattern := range []string{"GET /providers/{cid}", "GET /peers/{id}", "GET /ipns/{name}", "PUT /ipns/{name}"} {
		mux.Handle(strings.Replace(pattern, "/", prefix+"/", 1), api)
	}
	// Boxo has 404, 405 or 500 for the rest.
	for _, path := range []string{
		"/providers", "/providers/{$}", "/providers/{cid}", "/peers", "/peers/{id}", "/ipns/{name}", "/dht/closest/peers/{key}",
	} {
		mux.HandleFunc(prefix+path, notImplemented)
	}
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, "unknown path: this is the Delegated Routing API, under "+prefix, http.StatusBadRequest)
	})
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Access-Control-Allow-Origin", "*")
		w.Header().Set("Access-Control-Allow-Methods", "GET, PUT, OPTIONS")
		w.Header().Set("Access-Control-Allow-Headers", "*")
		w.Header().Set("Access-Control-Expose-Headers", "*")
		switch r.Method {
		case http.MethodOptions:
			w.WriteHeader(http.StatusNoContent)
		case http.MethodHead: // which the patterns for GET would take
			notImplemented(w, r)
		default:
			mux.ServeHTTP(w, r)
		}
	})
}

func notImplemented(w http.ResponseWriter, _ *http.Request) {
	http.Error(w, "not implemented: this router finds providers and peers, and gets and puts IPNS records", http.StatusNotImplemented)
}

// Serve answers on l until the result is closed.
func Serve(l net.Listener, handler http.Handler) io.Closer {
	s := &http.Server{Handler: handler, ReadHeaderTimeout: askTimeout, ReadTimeout: time.Minute, WriteTimeout: time.Minute}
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
	p.ahead = p.Next()
	if !p.ahead && err != nil {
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
	ok, p.ahead = p.ahead, false
	if !ok {
		p.last, ok = <-p.found
	}
	return ok
}

func (p *providers) Val() types.Record { return peerRecord(p.last) }

func (p *providers) Close() error {
	p.cancel()
	return nil
}

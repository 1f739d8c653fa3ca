// Package delegated speaks the HTTP API for delegated routing, /routing/v1: it asks
// routers outside the network, and answers programs that are no members.
package delegated

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/routing/http/client"
	"github.com/ipfs/boxo/routing/http/types"
	"github.com/ipfs/go-cid"
	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"golang.org/x/sync/semaphore"
)

var log = logging.Logger("skipstone/delegated")

const (
	bitswap = "transport-bitswap"
	// Routers are trusted no more than members, so what each can cost is bounded.
	askTimeout   = 15 * time.Second
	maxAsks      = 32  // at once; it also ends a ring of nodes that ask each other
	maxProviders = 100 // from one router
	maxAddrs     = 32  // of one peer
	// stragglerTime is how long the others have for a newer record, once one router has answered.
	stragglerTime = time.Second
)

// Routers are asked all at once, and only ever to read.
type Routers struct {
	clients map[string]*client.Client
	asks    *semaphore.Weighted
}

// NewRouters returns the routers at the given URLs, with or without /routing/v1.
func NewRouters(urls []string) (*Routers, error) {
	r := &Routers{clients: map[string]*client.Client{}, asks: semaphore.NewWeighted(maxAsks)}
	for _, text := range urls {
		u, err := url.Parse(text)
		if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.RawQuery != "" || u.Fragment != "" {
			return nil, errors.New("each router must be a URL such as https://router.example.org")
		}
		u.Path = strings.TrimSuffix(strings.TrimSuffix(u.Path, "/"), prefix)
		r.clients[u.Redacted()], err = client.New(u.String(), client.WithProtocolFilter([]string{bitswap, "unknown"}))
		if err != nil {
			return nil, err
		}
	}
	return r, nil
}

// each returns once ask has for every router, with their errors other than "not found".
func (r *Routers) each(ctx context.Context, ask func(context.Context, *client.Client) error) error {
	timed, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	if err := r.asks.Acquire(timed, 1); err != nil {
		return err
	}
	defer r.asks.Release(1)
	errs := make(chan error)
	for name, c := range r.clients {
		go func() {
			err := ask(timed, c)
			if err == nil || errors.Is(err, routing.ErrNotFound) || ctx.Err() != nil {
				errs <- nil
				return
			}
			log.Warnw("a public router has failed", "router", name, "err", err)
			errs <- fmt.Errorf("the public router %s: %w", name, err)
		}()
	}
	var err error
	for range r.clients {
		err = errors.Join(err, <-errs)
	}
	return err
}

// FindProviders calls found once for each provider, one call at a time. It reads boxo's
// client itself, since boxo's adapter panics on a record without an ID.
func (r *Routers) FindProviders(ctx context.Context, c cid.Cid, found func(peer.AddrInfo)) error {
	var mu sync.Mutex
	seen := map[peer.ID]bool{}
	return r.each(ctx, func(ctx context.Context, router *client.Client) error {
		records, err := router.FindProviders(ctx, c)
		if err != nil {
			return err
		}
		defer records.Close()
		for n := 0; n < maxProviders && records.Next(); n++ {
			record, _ := records.Val().Val.(*types.PeerRecord)
			mu.Lock()
			if info, ok := addrInfo(record); ok && !seen[info.ID] {
				seen[info.ID] = true
				found(info)
			}
			mu.Unlock()
		}
		return nil
	})
}

// FindPeer returns the first addresses that a router has for the peer.
func (r *Routers) FindPeer(ctx context.Context, id peer.ID) (peer.AddrInfo, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	found := make(chan peer.AddrInfo, len(r.clients))
	err := r.each(ctx, func(ctx context.Context, router *client.Client) error {
		records, err := router.FindPeers(ctx, id)
		if err != nil {
			return err
		}
		defer records.Close()
		for n := 0; n < maxProviders && records.Next(); n++ {
			if info, ok := addrInfo(records.Val().Val); ok && info.ID == id && len(info.Addrs) > 0 {
				found <- info
				cancel()
				break
			}
		}
		return nil
	})
	if len(found) == 0 {
		return peer.AddrInfo{}, orNotFound(err)
	}
	return <-found, nil
}

// GetName returns the newest record that comes within [stragglerTime] of the first. The client
// has verified each.
func (r *Routers) GetName(ctx context.Context, name ipns.Name) ([]byte, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var mu sync.Mutex
	var found [][]byte
	err := r.each(ctx, func(ctx context.Context, router *client.Client) error {
		record, err := router.GetIPNS(ctx, name)
		if err != nil {
			return err
		}
		raw, err := ipns.MarshalRecord(record)
		if err == nil {
			mu.Lock()
			defer mu.Unlock()
			found = append(found, raw)
			time.AfterFunc(stragglerTime, cancel)
		}
		return err
	})
	if len(found) == 0 {
		return nil, orNotFound(err)
	}
	best, err := ipns.Validator{}.Select(string(name.RoutingKey()), found)
	if err != nil {
		return nil, err
	}
	return found[best], nil
}

func orNotFound(err error) error {
	if err == nil {
		return routing.ErrNotFound
	}
	return err
}

func addrInfo(record *types.PeerRecord) (info peer.AddrInfo, ok bool) {
	if record == nil || record.ID == nil || record.ID.Validate() != nil {
		return info, false
	}
	for _, addr := range record.Addrs {
		if len(addr.Multiaddr) > 0 && len(info.Addrs) < maxAddrs {
			info.Addrs = append(info.Addrs, addr.Multiaddr)
		}
	}
	info.ID = *record.ID
	return info, true
}

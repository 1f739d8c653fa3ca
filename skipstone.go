// Package skipstone makes a Go program a member of a Skipstone network, in one call: [Start].
//
// The [Node] that it returns has a libp2p host, a router that can stand wherever a Kademlia DHT
// does, and the member of the overlay, on which packages anon and multipath build. A program that
// needs other settings for those parts assembles them itself, as the Example of package dht shows.
//
// This package links neither Kubo nor the authority's server.
package skipstone

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	leveldb "github.com/ipfs/go-ds-leveldb"
	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

var log = logging.Logger("skipstone/start")

// Errors of [Start] wrap these, and go on to say what to do. All but the last are those of package authority.
var (
	// ErrInvitation means that an invitation is missing, damaged, no longer valid, or for another
	// network than the folder's.
	ErrInvitation = member.ErrInvitation
	// ErrUnreachable means that the node has yet to join, and the authority gave no answer.
	ErrUnreachable = member.ErrUnreachable
	// ErrAwaiting means that a locked network's stewards have not approved the peer yet. Start again,
	// with the same folder and invitation, once they have.
	ErrAwaiting = member.ErrAwaiting
	// ErrRefused means that a network with open admission, or a locked one, will not admit the peer.
	ErrRefused = member.ErrRefused
	// ErrNotMember means that the authority has revoked the peer, or has no record of it.
	ErrNotMember = member.ErrNotMember
	// ErrInUse means that a node runs on the folder already, in this process or in another.
	ErrInUse = errors.New("another node is running on this folder")
)

// A Node is a running member, or a client if its invitation was a client's. It is safe for concurrent use.
type Node struct {
	// Host is for protocols of your own. While the network is private, it serves and calls only
	// peers with a live certificate: see [byzskip.Fence].
	Host host.Host
	// Router finds providers, peers and values. What it announces lasts for [dht.MaxLifetime], so
	// provide and put again within that time.
	Router *dht.DHT
	// Member looks up keys, sends messages, and reports the node's health.
	Member *byzskip.Node

	closers []func() error // in the order in which their parts were opened
	closing sync.Once
}

// Start runs a node that keeps its state in dir, and returns once it has taken its place. The
// context bounds only that; the node runs until it is closed.
//
// The first call makes the folder and an identity, and joins with the invitation, which may be any
// text that holds one. The identity stays if the join fails. Later calls have the same identity and
// place, and need neither an invitation nor the authority. They may pass the same invitation, which
// is ignored, or a new one: that is how a node finds an authority that has moved, or comes back after
// [dht.DHT.Leave].
//
// It is no error if no other member answers, since one has to be the first when all start again.
// The node keeps trying, and [byzskip.Node.Status] says so.
//
// The options are for the host. Unless they name addresses, it listens on every interface, by TCP
// and QUIC. A port that is left to the system is chosen once and then kept while it is free, so that
// members find each other while the authority is down. A resource manager among the options sets the
// limits behind the fence, and an identity is refused. If dir has a swarm.key, the host uses it.
func Start(ctx context.Context, dir, invitation string, options ...libp2p.Option) (*Node, error) {
	var invited *member.Invitation
	if strings.TrimSpace(invitation) != "" {
		parsed, err := member.ParseInvitation(invitation)
		if err != nil {
			return nil, err
		}
		invited = &parsed
	}
	f, err := openFolder(dir)
	if err != nil {
		return nil, err
	}
	n := &Node{closers: []func() error{f.lock.Close}}
	if err := n.start(ctx, f, invited, options); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	return n, nil
}

func (n *Node) start(ctx context.Context, f *folder, invited *member.Invitation, options []libp2p.Option) error {
	credential, err := f.credential(invited)
	if err != nil {
		return err
	}
	key, err := f.identity(credential)
	if err != nil {
		return err
	}
	notes, err := f.notes()
	if err != nil {
		return err
	}
	records, err := leveldb.NewDatastore(f.path(recordsFolder), nil)
	if err != nil {
		return fmt.Errorf("cannot open %s: %w; if it is damaged, remove it, as other members hold the same records", f.path(recordsFolder), err)
	}
	n.closers = append(n.closers, records.Close)

	n.Host, err = newHost(key, f.path(swarmKeyFile), notes.Listened, options)
	if err != nil {
		return err
	}
	// The network is closed first, as identify messages that arrive during Host.Close can deadlock it.
	n.closers = append(n.closers, n.Host.Close, n.Host.Network().Close)
	notes.Listened = listening(n.Host)

	if invited != nil && (credential == nil || invited.ID() != notes.Invitation) {
		joined, err := member.Rejoin(ctx, n.Host, *invited, f.path(credentialFile))
		if err == nil {
			err = joined.Save(f.path(credentialFile))
		}
		switch {
		case err == nil:
			credential, notes.Invitation = joined, invited.ID()
		case credential != nil && errors.Is(err, ErrUnreachable) && ctx.Err() == nil:
			log.Warnw("the new invitation has had no effect, and the next start tries it again", "err", err)
		default:
			return fmt.Errorf("joining as peer %s: %w", n.Host.ID(), err)
		}
	}
	if err := atomicfile.SaveJSON(f.path(notesFile), notes); err != nil {
		return err
	}

	n.Member, err = byzskip.New(n.Host, credential, byzskip.WithCredentialFile(f.path(credentialFile)))
	if err != nil {
		return err
	}
	n.closers = append(n.closers, n.Member.Close)
	n.Router, err = dht.New(n.Member, dht.WithDatastore(records), dht.WithFolder(f.path(cataloguesFolder)))
	if err != nil {
		return err
	}
	n.closers = append(n.closers, n.Router.Close)
	if err := n.Member.Wait(ctx); !errors.Is(err, byzskip.ErrIsolated) {
		return err
	}
	return nil
}

// Close stops the router, the member and the host, and frees the folder. The membership stays; to give
// it up, call [dht.DHT.Leave] first. Close what you have built on the node before the node itself.
func (n *Node) Close() error {
	var err error
	n.closing.Do(func() {
		for _, closer := range slices.Backward(n.closers) {
			err = errors.Join(err, closer())
		}
	})
	return err
}

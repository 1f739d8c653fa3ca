package authority

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	ma "github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/base/paste"
	client "github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// This file moves the state to etcd, and keeps the list of the servers that share it.

// maxServers is as many as can each have an address in an invitation.
const maxServers = client.MaxAuthorityAddrs

var (
	errAlone   = errors.New("this authority is in one folder: run `skipstone authority replicate` first")
	errRemoved = errors.New("this server has been removed: make it again with `skipstone authority add-server`")
)

// Etcd says how to reach an etcd cluster.
type Etcd struct {
	// Endpoints are its members' client URLs.
	Endpoints []string
	// CA, Cert and Key are the absolute paths of PEM files, or empty.
	CA, Cert, Key string
}

func (e Etcd) over(old *pb.Replica) *pb.Replica {
	return &pb.Replica{Endpoints: e.Endpoints, Ca: e.CA, Cert: e.Cert, Key: e.Key, Prefix: old.Prefix, Server: old.Server}
}

func remoteOf(r *pb.Replica) store.Remote {
	return store.Remote{Endpoints: r.Endpoints, Prefix: r.Prefix, CA: r.Ca, Cert: r.Cert, Key: r.Key}
}

// A Server is one of those that share an authority's state.
type Server struct {
	ID    string
	Addrs []ma.Multiaddr
	// Own says that it is the folder's.
	Own bool
	// Seen is when it last compared its clock with the leader's, as a running one does every
	// minute, and Skew how far ahead it was, if that keeps it from serving.
	Seen time.Time
	Skew time.Duration
}

func newServerID() string { return strings.ToLower(rand.Text()[:8]) }

// Replicate moves the state of the authority in dir to etcd, all but its keys. If that fails or
// is interrupted, the folder is as it was. For one that has moved, it only changes the way to
// etcd. A program that is not `skipstone` lacks etcd's client, and gets an error.
func doReplicate(dir string, e Etcd) error {
	path, old := filepath.Join(dir, stateFile), new(pb.Replica)
	local := store.Open(path, store.Replica) // not as a whole state, as the old TLS files may be gone
	if local.Check(func(tx store.Tx) error { tx.Get(metaBucket, replicaKey, old); return nil }) == nil {
		return redirect(local, e.over(old))
	}
	db, err := openDatabase(dir)
	if err != nil {
		return err
	}
	// Each attempt has a prefix of its own, so that none can overwrite a state that is in use.
	replica := e.over(&pb.Replica{Prefix: fmt.Sprintf("/skipstone/%s/%s/", db.founding.Network, newServerID()), Server: newServerID()})
	shared, err := store.Connect(remoteOf(replica))
	if err != nil {
		return err
	}
	defer shared.Close()
	var own *pb.Settings
	export := func(from store.Tx) error {
		own = storedSettings(from)
		own.Network = []byte(db.founding.Network)
		common := proto.CloneOf(own)
		common.PrivateKey, common.NextKeys, common.Listen, common.Announce = nil, nil, nil, nil
		addrs, err := ownAddrs(own)
		if err != nil {
			return err
		}
		return shared.Fill(func(to store.Tx) error {
			store.Take(from).Fill(to)
			to.Put(metaBucket, settingsKey, common)
			to.Put(serversBucket, replica.Server, &pb.ServerState{Addrs: wire.EncodeAddrs(addrs)})
			return nil
		})
	}
	return store.Open(path, store.Whole).Move(export, func(tx store.Tx) error { return fillReplica(tx, own, replica) })
}

func fillReplica(tx store.Tx, own *pb.Settings, replica *pb.Replica) error {
	tx.Put(metaBucket, settingsKey, own)
	tx.Put(metaBucket, replicaKey, replica)
	return nil
}

// redirect keeps another way to etcd, if the state is there.
func redirect(local store.Store, replica *pb.Replica) error {
	shared, err := store.Connect(remoteOf(replica))
	if err != nil {
		return err
	}
	defer shared.Close()
	if err := shared.View(func(store.Tx) error { return nil }); errors.Is(err, store.ErrLost) {
		return errors.New("the state is in etcd already, and not in that cluster: to move it, back up, restore to a new folder, and replicate that")
	} else if err != nil {
		return err
	}
	return local.Update(func(tx store.Tx) error {
		tx.Put(metaBucket, replicaKey, replica)
		return nil
	})
}

// AddServer writes the folder of one more server, with the authority's key in it, and has members
// told of its addresses. It takes the place of any server that had the same. Of the settings, only
// Listen and Announce count.
func doAddServer(db *database, dir string, s Settings) (added Server, err error) {
	var given pb.Settings
	if err := s.write(&given); err != nil {
		return added, err
	}
	if added.Addrs, err = ownAddrs(&given); err != nil {
		return added, err
	}
	swarmKey, err := db.swarmKey()
	if err != nil {
		return added, err
	}
	var own *pb.Settings
	var replica *pb.Replica
	added.ID = newServerID()
	err = db.view(func(tx *txn) (err error) {
		if !tx.replicated() {
			return errAlone
		} else if tx.key == nil {
			return errNoKey
		}
		replica = proto.CloneOf(tx.replica())
		own, err = tx.own()
		return err
	})
	if err != nil {
		return added, err
	}
	own.Listen, own.Announce, replica.Server = given.Listen, given.Announce, added.ID
	if err := create(dir, store.Replica, func(tx store.Tx) error { return fillReplica(tx, own, replica) }); err != nil {
		return added, err
	}
	if swarmKey != nil {
		err = atomicfile.Write(filepath.Join(dir, swarmKeyFile), paste.SwarmKeyFile(swarmKey))
	}
	if err == nil {
		err = db.update(func(tx *txn) error { return addServer(tx, added) })
	}
	if err != nil {
		return added, errors.Join(err, os.Remove(filepath.Join(dir, stateFile)))
	}
	return added, nil
}

func addServer(tx *txn, added Server) error {
	for _, other := range servers(tx) {
		if !slices.ContainsFunc(other.Addrs, func(addr ma.Multiaddr) bool { return ma.Contains(added.Addrs, addr) }) {
			continue
		} else if other.Own {
			return fmt.Errorf("this folder's own server is at %v: give the new one another address", other.Addrs)
		}
		tx.Delete(serversBucket, other.ID)
	}
	if len(servers(tx)) >= maxServers {
		return fmt.Errorf("an invitation has room for %d servers: remove one with `skipstone authority remove-server`", maxServers)
	}
	tx.Put(serversBucket, added.ID, &pb.ServerState{Addrs: wire.EncodeAddrs(added.Addrs)})
	return nil
}

// RemoveServer stops another server, and members are told of it no more. Its folder still has
// the authority's key.
func doRemoveServer(db *database, id string) error {
	return db.update(func(tx *txn) error {
		switch {
		case !tx.replicated():
			return errAlone
		case id == tx.replica().Server:
			return errors.New("that is this folder's own server: remove it from another's folder")
		case !tx.Get(serversBucket, id, new(pb.ServerState)):
			return fmt.Errorf("no server has the ID %.40q: see `skipstone authority status`", id)
		}
		tx.Delete(serversBucket, id)
		return nil
	})
}

func servers(tx *txn) (all []Server) {
	for id := range tx.Around(serversBucket, "") {
		var state pb.ServerState
		tx.Get(serversBucket, id, &state)
		addrs, _ := wire.DecodeAddrs(state.Addrs) // we have encoded them
		all = append(all, Server{id, addrs, id == tx.replica().GetServer(), timeOf(state.Seen), time.Duration(state.Skew) * time.Millisecond})
	}
	return all
}

// changeServer changes the entry of the folder's own server.
func changeServer(tx *txn, change func(*pb.ServerState)) error {
	var state pb.ServerState
	if !tx.Get(serversBucket, tx.replica().Server, &state) {
		return errRemoved
	}
	old := proto.CloneOf(&state)
	if change(&state); !proto.Equal(old, &state) {
		tx.Put(serversBucket, tx.replica().Server, &state)
	}
	return nil
}

func announce(tx *txn, own *pb.Settings) error {
	addrs, err := ownAddrs(own)
	if err != nil {
		return err
	}
	return changeServer(tx, func(state *pb.ServerState) { state.Addrs = wire.EncodeAddrs(addrs) })
}

func ownAddrs(own *pb.Settings) ([]ma.Multiaddr, error) {
	s, err := settingsOf(own)
	if err != nil {
		return nil, err
	}
	return s.dialAddrs()
}

// dialAddrs returns where members are told to dial. Servers take turns, so that each is named.
func dialAddrs(tx *txn) (addrs []ma.Multiaddr, err error) {
	if !tx.replicated() {
		return ownAddrs(storedSettings(tx))
	}
	all := servers(tx)
	for turn := range client.MaxAuthorityAddrs {
		for _, s := range all {
			if turn < len(s.Addrs) && len(addrs) < client.MaxAuthorityAddrs && !ma.Contains(addrs, s.Addrs[turn]) {
				addrs = append(addrs, s.Addrs[turn])
			}
		}
	}
	return addrs, nil
}

package cluster

import (
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	ma "github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/settings"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// This file adds and removes the servers that share a state in etcd.

// maxServers is as many as can each have an address in an invitation.
const maxServers = member.MaxAuthorityAddrs

var (
	errAlone = errors.New("this authority is in one folder: run `skipstone authority replicate` first")
)

func newServerID() string { return strings.ToLower(rand.Text()[:8]) }

// AddServer writes the folder of one more server, with the authority's key in it, and has members
// told of its addresses. It takes the place of any server that had the same. Of the settings, only
// Listen and Announce count.
func AddServer(db *storage.DB, dir string, s settings.Settings) (added settings.Server, err error) {
	var given pb.Settings
	if err := s.Write(&given); err != nil {
		return added, err
	}
	added.Addrs, err = settings.OwnAddrs(&given)
	if err != nil {
		return added, err
	}
	swarmKey, err := db.SwarmKey()
	if err != nil {
		return added, err
	}
	var own *pb.Settings
	var replica *pb.Replica
	added.ID = newServerID()
	err = db.View(func(tx *storage.Tx) (err error) {
		if !tx.Replicated() {
			return errAlone
		}
		if tx.Key == nil {
			return storage.ErrNoKey
		}
		replica = proto.CloneOf(tx.Replica())
		own, err = tx.Own()
		return err
	})
	if err != nil {
		return added, err
	}
	own.Listen = given.Listen
	own.Announce = given.Announce
	replica.Server = added.ID
	if err := storage.Create(dir, store.Replica, func(tx store.Tx) error { return fillReplica(tx, own, replica) }); err != nil {
		return added, err
	}
	if swarmKey != nil {
		err = atomicfile.Write(filepath.Join(dir, storage.SwarmKeyFile), paste.SwarmKeyFile(swarmKey))
	}
	if err == nil {
		err = db.Update(func(tx *storage.Tx) error { return addServer(tx, added) })
	}
	if err != nil {
		return added, errors.Join(err, os.Remove(filepath.Join(dir, storage.StateFile)))
	}
	return added, nil
}

func addServer(tx *storage.Tx, added settings.Server) error {
	for _, other := range settings.Servers(tx) {
		if !slices.ContainsFunc(other.Addrs, func(addr ma.Multiaddr) bool { return ma.Contains(added.Addrs, addr) }) {
			continue
		}
		if other.Own {
			return fmt.Errorf("this folder's own server is at %v: give the new one another address", other.Addrs)
		}
		tx.Delete(storage.ServersBucket, other.ID)
	}
	if len(settings.Servers(tx)) >= maxServers {
		return fmt.Errorf("an invitation has room for %d servers: remove one with `skipstone authority remove-server`", maxServers)
	}
	tx.Put(storage.ServersBucket, added.ID, &pb.ServerState{Addrs: wire.EncodeAddrs(added.Addrs)})
	return nil
}

// RemoveServer stops another server, and members are told of it no more. Its folder still has
// the authority's key.
func RemoveServer(db *storage.DB, id string) error {
	return db.Update(func(tx *storage.Tx) error {
		switch {
		case !tx.Replicated():
			return errAlone
		case id == tx.Replica().Server:
			return errors.New("that is this folder's own server: remove it from another's folder")
		case !tx.Get(storage.ServersBucket, id, new(pb.ServerState)):
			return fmt.Errorf("no server has the ID %.40q: see `skipstone authority status`", id)
		}
		tx.Delete(storage.ServersBucket, id)
		return nil
	})
}

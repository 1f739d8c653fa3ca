package cluster

import (
	"errors"
	"fmt"
	"path/filepath"

	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/settings"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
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

// Replicate moves the state of the authority in dir to etcd, all but its keys. If that fails or
// is interrupted, the folder is as it was. For one that has moved, it only changes the way to
// etcd. A program that is not `skipstone` lacks etcd's client, and gets an error.
func Replicate(dir string, e Etcd) error {
	path := filepath.Join(dir, storage.StateFile)
	old := new(pb.Replica)
	local := store.Open(path, store.Replica) // not as a whole state, as the old TLS files may be gone
	err := local.Check(func(tx store.Tx) error {
		tx.Get(storage.MetaBucket, storage.ReplicaKey, old)
		return nil
	})
	if err == nil {
		return redirect(local, e.over(old))
	}
	db, err := storage.Open(dir)
	if err != nil {
		return err
	}
	// Each attempt has a prefix of its own, so that none can overwrite a state that is in use.
	replica := e.over(&pb.Replica{Prefix: fmt.Sprintf("/skipstone/%s/%s/", db.Founding.Network, newServerID()), Server: newServerID()})
	shared, err := store.Connect(storage.RemoteOf(replica))
	if err != nil {
		return err
	}
	defer shared.Close()
	var own *pb.Settings
	export := func(from store.Tx) error {
		own = storage.StoredSettings(from)
		own.Network = []byte(db.Founding.Network)
		common := proto.CloneOf(own)
		common.PrivateKey = nil
		common.NextKeys = nil
		common.Listen = nil
		common.Announce = nil
		addrs, err := settings.OwnAddrs(own)
		if err != nil {
			return err
		}
		return shared.Fill(func(to store.Tx) error {
			store.Take(from).Fill(to)
			to.Put(storage.MetaBucket, storage.SettingsKey, common)
			to.Put(storage.ServersBucket, replica.Server, &pb.ServerState{Addrs: wire.EncodeAddrs(addrs)})
			return nil
		})
	}
	return store.Open(path, store.Whole).Move(export, func(tx store.Tx) error { return fillReplica(tx, own, replica) })
}

func fillReplica(tx store.Tx, own *pb.Settings, replica *pb.Replica) error {
	tx.Put(storage.MetaBucket, storage.SettingsKey, own)
	tx.Put(storage.MetaBucket, storage.ReplicaKey, replica)
	return nil
}

// redirect keeps another way to etcd, if the state is there.
func redirect(local store.Store, replica *pb.Replica) error {
	shared, err := store.Connect(storage.RemoteOf(replica))
	if err != nil {
		return err
	}
	defer shared.Close()
	if err := shared.View(func(store.Tx) error { return nil }); errors.Is(err, store.ErrLost) {
		return errors.New("the state is in etcd already, and not in that cluster: " +
			"to move it, back up, restore to a new folder, and replicate that")
	} else if err != nil {
		return err
	}
	return local.Update(func(tx store.Tx) error {
		tx.Put(storage.MetaBucket, storage.ReplicaKey, replica)
		return nil
	})
}

package settings

import (
	"errors"
	"time"

	ma "github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// ErrRemoved means that etcd no longer lists the folder's own server.
var ErrRemoved = errors.New("this server has been removed: make it again with `skipstone authority add-server`")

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

// Servers returns none for an authority in one folder.
func Servers(tx *storage.Tx) (all []Server) {
	for id := range tx.Around(storage.ServersBucket, "") {
		var state pb.ServerState
		tx.Get(storage.ServersBucket, id, &state)
		addrs, _ := wire.DecodeAddrs(state.Addrs) // we have encoded them
		all = append(all, Server{
			ID: id, Addrs: addrs, Own: id == tx.Replica().GetServer(),
			Seen: storage.TimeOf(state.Seen), Skew: time.Duration(state.Skew) * time.Millisecond,
		})
	}
	return all
}

// ChangeServer changes the entry of the folder's own server.
func ChangeServer(tx *storage.Tx, change func(*pb.ServerState)) error {
	var state pb.ServerState
	if !tx.Get(storage.ServersBucket, tx.Replica().Server, &state) {
		return ErrRemoved
	}
	old := proto.CloneOf(&state)
	change(&state)
	if !proto.Equal(old, &state) {
		tx.Put(storage.ServersBucket, tx.Replica().Server, &state)
	}
	return nil
}

// Announce stores in etcd where the folder's own server is dialled.
func Announce(tx *storage.Tx, own *pb.Settings) error {
	addrs, err := OwnAddrs(own)
	if err != nil {
		return err
	}
	return ChangeServer(tx, func(state *pb.ServerState) { state.Addrs = wire.EncodeAddrs(addrs) })
}

package anon_test

import (
	"context"
	"path/filepath"
	"testing"
	"time"

	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/path"
	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

func keptIn(dir string, store blockstore.Blockstore) light.Options {
	return light.Options{
		Relay: true, Blocks: store,
		Node: []byzskip.Option{byzskip.WithCredentialFile(filepath.Join(dir, "credential.json"))},
		Anon: []anon.Option{anon.WithStateFile(filepath.Join(dir, "anon.json"))},
	}
}

// The outage begins at the worst moment, when the certificates are due to be renewed. Hosts get
// the same identities and addresses in both runs, and nothing runs between them.
func TestANewNetworkOutlastsFourWeeksWithoutItsAuthority(t *testing.T) {
	a := must(authority.Init(t.TempDir(), cert.Params{K: 3, Alphabet: 2}, authority.Settings{Listen: testnet.AuthorityAddrs}))
	cfg := testnet.Config{Authority: a, Wrap: testnet.Fenced}
	const members = 6 // and then a client
	dirs := make([]string, members+1)
	for i := range dirs {
		dirs[i] = t.TempDir()
	}
	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		for i, dir := range dirs {
			h := n.Host()
			n.Start(h, n.Enrol(h, authority.Terms{Client: i == members}), keptIn(dir, nil))
		}
		n.Settle()
		time.Sleep(time.Minute)
		offer(t, n.Members[1], "archive")
		cfg.Start = n.Members[len(dirs)-1].Node.Self().RenewalDue().AddDate(0, 0, 28)
	})

	testnet.Run(t, cfg, func(t *testing.T, n *testnet.Net) {
		store := blockstore.NewBlockstore(dssync.MutexWrap(datastore.NewMapDatastore()))
		for i, dir := range dirs {
			h, options := n.Host(), keptIn(dir, nil)
			n.Isolate(n.AuthorityHost.ID())
			if i == 0 {
				options.Blocks = store
			}
			n.Start(h, must(member.LoadCredential(filepath.Join(dir, "credential.json"))), options)
		}
		n.Settle()
		time.Sleep(time.Minute)
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
		defer cancel()
		publisher, reader := n.Members[0], n.Members[members]
		rig.Equal(t, "the authority is away", reader.Node.Status().CheckedIn.IsZero(), true)

		block := blocks.NewBlock([]byte("minutes of the first meeting"))
		n.Must(store.Put(ctx, block))
		n.Must(publisher.DHT.Provide(ctx, block.Cid(), true))
		rig.Equal(t, "the file", string(must(reader.Exchange.GetBlock(ctx, block.Cid())).RawData()), string(block.RawData()))

		name, signer := string(ipns.NameFromPeer(publisher.Host.ID()).RoutingKey()), publisher.Host.Peerstore().PrivKey(publisher.Host.ID())
		record := must(ipns.MarshalRecord(must(ipns.NewRecord(signer, path.FromCid(block.Cid()), 1, time.Now().Add(time.Hour), time.Minute))))
		n.Must(publisher.DHT.PutValue(ctx, name, record))
		rig.Equal(t, "the name", string(must(reader.DHT.GetValue(ctx, name))), string(record))

		offer(t, n.Members[1], "archive")
		n.Must(visit(t, reader, "archive"))
	})
}

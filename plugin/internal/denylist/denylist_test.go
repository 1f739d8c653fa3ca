package denylist_test

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ipfs-shipyard/nopfs"
	"github.com/ipfs/boxo/blockservice"
	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/exchange"
	"github.com/ipfs/boxo/exchange/offline"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/plugin/internal/denylist"
)

type rulesFile struct{ io.ReadSeeker }

func (rulesFile) Close() error { return nil }

type network struct{ exchange.Interface }

func (n network) NewSession(context.Context) exchange.Fetcher { return n }

func TestNoWayToADeniedBlockStaysOpen(t *testing.T) {
	fine, bad := blockformat.NewBlock([]byte("fine")), blockformat.NewBlock([]byte("bad"))
	store := blockstore.NewBlockstore(datastore.NewMapDatastore())
	rig.Check(t, store.PutMany(t.Context(), []blockformat.Block{fine, bad}))
	rules := rig.Must(nopfs.NewDenylistReader(rulesFile{strings.NewReader("/ipfs/" + bad.Cid().String() + "\n")}))
	list := denylist.New(&nopfs.Blocker{Denylists: map[string]*nopfs.Denylist{"own": rules}})
	relay := list.Exchange(network{offline.Exchange(store)})

	for name, get := range map[string]func(context.Context, cid.Cid) (blockformat.Block, error){
		"store":             list.Store(store).Get,
		"service's session": blockservice.NewSession(t.Context(), list.Service(blockservice.New(store, nil))).GetBlock,
		"exchange":          relay.GetBlock,
	} {
		rig.Equal(t, name, rig.Must(get(t.Context(), fine.Cid())).Cid(), fine.Cid())
		for _, c := range []cid.Cid{bad.Cid(), cid.NewCidV1(cid.Raw, bad.Cid().Hash())} {
			_, err := get(t.Context(), c)
			rig.Contains(t, fmt.Sprint(err), "blocked")
		}
	}
	for want, cids := range map[string][]cid.Cid{"fine": {bad.Cid(), fine.Cid()}, "": {bad.Cid()}} {
		got := ""
		for block := range rig.Must(relay.NewSession(t.Context()).GetBlocks(t.Context(), cids)) {
			got += string(block.RawData())
		}
		rig.Equal(t, "what a relay fetches", got, want)
	}
	rig.Check(t, denylist.New(nil).Check(bad.Cid()))
}

func TestAHashedRuleHoldsUnderAnotherCodec(t *testing.T) {
	key := blockformat.NewBlock([]byte("bad")).Cid().Hash()
	rule := fmt.Sprintf("//%x\n", sha256.Sum256([]byte(cid.NewCidV1(cid.DagProtobuf, key).String()+"/")))
	rules := rig.Must(nopfs.NewDenylistReader(rulesFile{strings.NewReader(rule)}))
	list := denylist.New(&nopfs.Blocker{Denylists: map[string]*nopfs.Denylist{"own": rules}})
	rig.Contains(t, fmt.Sprint(list.Check(cid.NewCidV1(cid.Raw, key))), "blocked")
}

func TestAListThatWouldNotApplyWholeIsNamed(t *testing.T) {
	path := filepath.Join(t.TempDir(), "own.deny")
	list := denylist.New(&nopfs.Blocker{Denylists: map[string]*nopfs.Denylist{path: nil}})
	for text, complaint := range map[string]string{
		"": "<nil>", "/ipfs/a\r\n": "<nil>", "/ipfs/a": "line break", "\ufeff/ipfs/a\n": "byte-order mark", "\xff\xfe/\x00\n\x00": "byte-order mark",
	} {
		rig.Write(t, path, text)
		rig.Contains(t, fmt.Sprint(list.CheckFiles()), complaint)
	}
}

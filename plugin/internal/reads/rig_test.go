package reads

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/boxo/blockservice"
	"github.com/ipfs/boxo/blockstore"
	chunker "github.com/ipfs/boxo/chunker"
	"github.com/ipfs/boxo/exchange"
	"github.com/ipfs/boxo/exchange/offline"
	bsfetcher "github.com/ipfs/boxo/fetcher/impl/blockservice"
	"github.com/ipfs/boxo/files"
	"github.com/ipfs/boxo/gateway"
	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/boxo/ipld/unixfs"
	unixfile "github.com/ipfs/boxo/ipld/unixfs/file"
	"github.com/ipfs/boxo/ipld/unixfs/hamt"
	"github.com/ipfs/boxo/ipld/unixfs/importer/balanced"
	"github.com/ipfs/boxo/ipld/unixfs/importer/helpers"
	uio "github.com/ipfs/boxo/ipld/unixfs/io"
	"github.com/ipfs/boxo/path/resolver"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	ipld "github.com/ipfs/go-ipld-format"
	"github.com/ipfs/go-unixfsnode"
	dagpb "github.com/ipld/go-codec-dagpb"
	"github.com/prometheus/client_golang/prometheus"
	"go.opentelemetry.io/contrib/instrumentation/net/http/otelhttp"

	"github.com/skipstone-net/skipstone/internal/base/clock"
)

const roundTrip = 50 * time.Millisecond

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

func newStore() blockstore.Blockstore {
	return blockstore.NewBlockstore(dssync.MutexWrap(datastore.NewMapDatastore()))
}

// A giver has the DAGs, and is an exchange a round trip away. It answers a request's last want first.
type giver struct {
	exchange.Interface
	store blockstore.Blockstore
	dag   ipld.DAGService
	noise *rand.ChaCha8
	// perBlock is how long each block takes on a link that all share.
	perBlock time.Duration

	mu                   sync.Mutex
	asked                []cid.Cid
	waiting, mostWaiting int
	busyUntil            time.Time
}

func newGiver() *giver {
	g := &giver{store: newStore(), noise: rand.NewChaCha8([32]byte{})}
	g.Interface = offline.Exchange(g.store)
	g.dag = merkledag.NewDAGService(blockservice.New(g.store, nil))
	return g
}

func (g *giver) NewSession(context.Context) exchange.Fetcher { return g }

func (g *giver) GetBlock(ctx context.Context, c cid.Cid) (blockformat.Block, error) {
	if block := <-must(g.GetBlocks(ctx, []cid.Cid{c})); block != nil {
		return block, nil
	}
	return nil, ipld.ErrNotFound{Cid: c}
}

func (g *giver) GetBlocks(ctx context.Context, cids []cid.Cid) (<-chan blockformat.Block, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.asked, g.waiting = append(g.asked, cids...), g.waiting+len(cids)
	g.mostWaiting = max(g.mostWaiting, g.waiting)
	wait := max(roundTrip, time.Until(g.busyUntil))
	g.busyUntil = time.Now().Add(wait + time.Duration(len(cids))*g.perBlock)
	out := make(chan blockformat.Block)
	go func() {
		defer close(out)
		clock.Sleep(ctx, wait)
		for _, c := range slices.Backward(cids) {
			if g.perBlock > 0 {
				clock.Sleep(ctx, g.perBlock)
			}
			g.mu.Lock()
			g.waiting--
			g.mu.Unlock()
			if block, err := g.store.Get(ctx, c); err == nil && ctx.Err() == nil {
				select {
				case out <- must(blockformat.NewBlockWithCid(bytes.Clone(block.RawData()), c)):
				case <-ctx.Done():
				}
			}
		}
	}()
	return out, nil
}

// wanted returns how many blocks have been asked for, once all fetches have had their time.
func (g *giver) wanted() int {
	time.Sleep(time.Hour)
	g.mu.Lock()
	defer g.mu.Unlock()
	return len(g.asked)
}

func (g *giver) onTheirWay() int {
	synctest.Wait()
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.waiting
}

func (g *giver) add(node ipld.Node) ipld.Node {
	check(g.dag.Add(context.Background(), node))
	return node
}

// file adds one with so many blocks of a size, and links to a node.
func (g *giver) file(blocks int, size int64, links int) ipld.Node {
	params := helpers.DagBuilderParams{Dagserv: g.dag, Maxlinks: links}
	return must(balanced.Layout(must(params.New(chunker.NewSizeSplitter(io.LimitReader(g.noise, int64(blocks)*size), size)))))
}

func (g *giver) small() ipld.Node { return g.file(1, 100, 174) }

func nameOf(i int) string { return fmt.Sprintf("%05d", i) }

func (g *giver) folder(entries int, entry func() ipld.Node) ipld.Node {
	folder := unixfs.EmptyDirNode()
	for i := range entries {
		check(folder.AddNodeLink(nameOf(i), entry()))
	}
	return g.add(folder)
}

func (g *giver) sharded(entries int, entry func() ipld.Node) ipld.Node {
	shard := must(hamt.NewShard(g.dag, 256))
	for i := range entries {
		check(shard.Set(context.Background(), nameOf(i), entry()))
	}
	return must(shard.Node())
}

// A taker reads as Kubo does.
type taker struct {
	fetcher *Fetcher
	store   blockstore.Blockstore
	service blockservice.BlockService
	dag     ipld.DAGService
}

func newTaker(source exchange.SessionExchange) *taker {
	k := &taker{store: newStore()}
	k.fetcher = New(Config{Store: k.store, Source: source, Ahead: true})
	k.service = blockservice.New(k.fetcher.Blockstore(), k.fetcher.Exchange())
	k.dag = k.fetcher.DAG(merkledag.NewDAGService(k.service))
	return k
}

// newStockTaker fetches nothing ahead but what boxo does.
func newStockTaker(source exchange.SessionExchange) *taker {
	k := &taker{store: newStore()}
	k.service = blockservice.New(k.store, source)
	k.dag = merkledag.NewDAGService(k.service)
	return k
}

func (k *taker) session(ctx context.Context, scope Scope) ipld.DAGService {
	ctx, _ = Begin(ctx, scope)
	return merkledag.NewReadOnlyDagService(merkledag.NewSession(ctx, k.dag))
}

func (k *taker) open(ctx context.Context, scope Scope, root ipld.Node) files.Node {
	dag := k.session(ctx, scope)
	return must(unixfile.NewUnixfsFile(ctx, dag, must(dag.Get(ctx, root.Cid()))))
}

// A reading returns a digest of what it has read.
type reading func(ctx context.Context, k *taker, root ipld.Node) string

func get(ctx context.Context, k *taker, root ipld.Node) string {
	digest := sha256.New()
	check(files.Walk(k.open(ctx, Whole, root), func(path string, node files.Node) (err error) {
		if fmt.Fprint(digest, path); files.ToFile(node) != nil {
			_, err = io.Copy(digest, files.ToFile(node))
		}
		return err
	}))
	return string(digest.Sum(nil))
}

func catPart(offset, length int64) reading {
	return func(ctx context.Context, k *taker, root ipld.Node) string {
		file, digest := files.ToFile(k.open(ctx, Part, root)), sha256.New()
		must(file.(io.Seeker).Seek(offset, io.SeekStart))
		must(io.CopyN(digest, file, length))
		return string(digest.Sum(nil))
	}
}

func ls(ctx context.Context, k *taker, root ipld.Node) string {
	dag := k.session(ctx, Listing)
	var entries []string
	for entry := range must(uio.NewDirectoryFromNode(dag, must(dag.Get(ctx, root.Cid())))).EnumLinksAsync(ctx) {
		if check(entry.Err); entry.Link.Cid.Type() == cid.DagProtobuf {
			entries = append(entries, must(entry.Link.GetNode(ctx, dag)).String())
		}
	}
	slices.Sort(entries)
	return fmt.Sprint(entries)
}

func browse(method, suffix string, header ...string) reading {
	return func(ctx context.Context, k *taker, root ipld.Node) string {
		request, response := httptest.NewRequestWithContext(ctx, method, "/ipfs/"+root.String()+suffix, nil), httptest.NewRecorder()
		for pair := range slices.Chunk(header, 2) {
			request.Header.Set(pair[0], pair[1])
		}
		config := gateway.Config{DeserializedResponses: true, MetricsRegistry: prometheus.NewRegistry()}
		fetchers := bsfetcher.NewFetcherConfig(k.service)
		fetchers.PrototypeChooser = dagpb.AddSupportToChooser(bsfetcher.DefaultPrototypeChooser)
		paths := resolver.NewBasicResolver(fetchers.WithReifier(unixfsnode.Reify))
		if k.fetcher != nil {
			paths = k.fetcher.Resolver(paths)
		}
		withoutSessions := struct{ gateway.IPFSBackend }{must(gateway.NewBlocksBackend(k.service, gateway.WithResolver(paths)))}
		otelhttp.NewHandler(gateway.NewHandler(config, withoutSessions), "Gateway").ServeHTTP(response, request)
		if response.Code != http.StatusOK && response.Code != http.StatusPartialContent {
			panic(fmt.Sprint(response.Code, response.Body))
		}
		if response.Header().Get("Content-Type") == "application/x-tar" || response.Header().Get("Content-Type") == "text/html" {
			return fmt.Sprint(response.Body.Len()) // the one has the time, and the other no fixed order
		}
		return fmt.Sprint(sha256.Sum256(response.Body.Bytes()))
	}
}

// A cost is that of one reading.
type cost struct{ roundTrips, blocks int }

// compare reads a DAG with and without fetching ahead, and requires the same result.
func compare(t *testing.T, g *giver, root ipld.Node, read reading) (stock, ours cost) {
	t.Helper()
	run := func(k *taker) (result string, c cost) {
		ctx, end := context.WithCancel(t.Context())
		defer end()
		before, began := g.wanted(), time.Now()
		result = read(ctx, k, root)
		return result, cost{int(time.Since(began) / roundTrip), g.wanted() - before}
	}
	want, stock := run(newStockTaker(g))
	k := newTaker(g)
	got, ours := run(k)
	if got != want {
		t.Error("it has read something else")
	}
	k.requireIdle(t)
	t.Logf("%+v, and without fetching ahead %+v", ours, stock)
	return stock, ours
}

func (k *taker) requireIdle(t *testing.T) {
	t.Helper()
	if synctest.Wait(); !k.fetcher.memory.TryAcquire(memoryInAll) || !k.fetcher.wants.TryAcquire(wantsInAll) || len(k.fetcher.requests) > 0 {
		t.Error("a reader that has ended keeps memory or wants")
	}
}

func inVirtualTime(t *testing.T, name string, test func(*testing.T, *giver)) {
	t.Run(name, func(t *testing.T) { synctest.Test(t, func(t *testing.T) { test(t, newGiver()) }) })
}

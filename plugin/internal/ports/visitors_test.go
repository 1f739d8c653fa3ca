package ports

import (
	"archive/tar"
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/boxo/ipld/unixfs"
	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	ipld "github.com/ipfs/go-ipld-format"

	"github.com/skipstone-net/skipstone/plugin/internal/content"
)

func sure(t *testing.T, err error) {
	if t.Helper(); err != nil {
		t.Fatal(err)
	}
}

func serverOf(t *testing.T, root cid.Cid, all ...blocks.Block) *content.Server {
	store := blockstore.NewBlockstore(dssync.MutexWrap(datastore.NewMapDatastore()))
	sure(t, store.PutMany(t.Context(), all))
	p, err := content.New(content.Config{
		Blocks:  store,
		Roots:   func(context.Context) ([]cid.Cid, error) { return []cid.Cid{root}, nil },
		Private: func() bool { return true },
	})
	sure(t, err)
	return p
}

func folder(t *testing.T, name string, child ipld.Node) *merkledag.ProtoNode {
	dir := unixfs.EmptyDirNode()
	sure(t, dir.AddNodeLink(name, child))
	return dir
}

func visitorGets(t *testing.T, h http.Handler, path, headers string) (*http.Response, string) {
	near, far := net.Pipe()
	defer near.Close()
	go serveHTTP(t.Context(), far, h)
	go func() { _, _ = fmt.Fprintf(near, "GET %s HTTP/1.1\r\nHost: leaflets.skip\r\n%s\r\n", path, headers) }()
	response, err := http.ReadResponse(bufio.NewReader(near), nil)
	sure(t, err)
	body, _ := io.ReadAll(response.Body)
	return response, string(body)
}

func TestASiteTellsNobodyTheTime(t *testing.T) {
	file := merkledag.NewRawNode([]byte("hello"))
	dir := folder(t, "a.txt", file)
	site := serverOf(t, dir.Cid(), dir, file).Site("leaflets.skip", dir.Cid())
	if r, body := visitorGets(t, site, "/a.txt", ""); body != "hello" || r.Header.Get("Date") != "" {
		t.Fatalf("the control: %v %q", r.Header, body)
	}
	if r, _ := visitorGets(t, site, "/a.txt", "Expect: x\r\n"); r.Header.Get("Date") != "" {
		t.Errorf("%s has the date %s", r.Status, r.Header.Get("Date"))
	}
	_, body := visitorGets(t, site, "/?format=tar", "")
	if h, err := tar.NewReader(strings.NewReader(body)).Next(); err == nil && time.Since(h.ModTime).Abs() < time.Minute {
		t.Errorf("an archive has the node's time, %s", h.ModTime.Format(time.RFC3339Nano))
	}
}

// The operator has pinned a file that another wrote. Its bytes are a folder, if read as dag-pb.
func TestAPinnedFileLeadsToNothingMerelyRead(t *testing.T) {
	read := merkledag.NewRawNode([]byte("only read"))
	file := merkledag.NewRawNode(folder(t, "x", read).RawData())
	gateway := serverOf(t, file.Cid(), file, read).Gateway("leaflets.skip")
	if r, _ := visitorGets(t, gateway, "/ipfs/"+read.Cid().String(), ""); r.StatusCode != http.StatusNotFound {
		t.Fatalf("the control: %s", r.Status)
	}
	if r, body := visitorGets(t, gateway, "/ipfs/"+cid.NewCidV1(cid.DagProtobuf, file.Cid().Hash()).String()+"/x", ""); r.StatusCode == http.StatusOK {
		t.Errorf("a visitor got %q", body)
	}
}

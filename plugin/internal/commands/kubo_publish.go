package commands

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sync"

	cmds "github.com/ipfs/go-ipfs-cmds"
	namecmd "github.com/ipfs/kubo/core/commands/name"

	"github.com/skipstone-net/skipstone/byzskip/dht"
)

// A publishedName is the result of `name publish`. It has no receipts if the node is offline.
type publishedName struct {
	namecmd.IpnsEntry
	Receipts dht.Receipts `json:",omitzero"`
}

// countHolders has `name publish` tell how many owners hold the name. Its text stays Kubo's,
// since scripts parse that, and standard error says if some owners are missing.
func countHolders(publish *cmds.Command) {
	run, encode := publish.Run, publish.Encoders[cmds.Text]
	publish.Type = publishedName{}
	publish.Run = func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		counter := &receiptCounter{ResponseEmitter: res}
		own := *req // the server reads the request meanwhile
		own.Context = dht.OnReceipts(req.Context, counter.note)
		return run(&own, counter, env)
	}
	publish.Encoders[cmds.Text] = cmds.MakeTypedEncoder(func(req *cmds.Request, w io.Writer, name *publishedName) error {
		return encode(req)(w).Encode(&name.IpnsEntry)
	})
	publish.PostRun = cmds.PostRunMap{cmds.CLI: tellOfMissingOwners}
}

// A receiptCounter adds the receipts to the entry that Kubo emits.
type receiptCounter struct {
	cmds.ResponseEmitter

	mu     sync.Mutex
	fewest dht.Receipts
}

// note keeps the fewest, as an RSA name is two records and needs both.
func (c *receiptCounter) note(r dht.Receipts) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.fewest.Owners == 0 || r.Held < c.fewest.Held {
		c.fewest = r
	}
}

func (c *receiptCounter) Emit(value any) error {
	single, _ := value.(cmds.Single)
	entry, ok := single.Value.(*namecmd.IpnsEntry)
	if !ok {
		return fmt.Errorf("`name publish` has returned a %T", value)
	}
	c.mu.Lock()
	name := &publishedName{*entry, c.fewest}
	c.mu.Unlock()
	return cmds.EmitOnce(c.ResponseEmitter, name)
}

func tellOfMissingOwners(res cmds.Response, out cmds.ResponseEmitter) error {
	value, err := res.Next()
	if errors.Is(err, io.EOF) {
		return nil
	}
	if err != nil {
		return err
	}
	if name, ok := value.(*publishedName); ok && name.Receipts.Held < name.Receipts.Owners {
		fmt.Fprintf(os.Stderr, "The name is %s. The rest are being tried again: see `ipfs skipstone status`.\n", name.Receipts)
	}
	return cmds.EmitOnce(out, value)
}

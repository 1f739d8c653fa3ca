// Package demo shows the main job: a file added on one node comes out identical on
// another, while a third of the members are Byzantine.
package demo

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/devnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

const (
	sampleSize = 5 << 20
	// findTimeout is for the root block, and not for the whole of a large get.
	findTimeout = "1m"
)

var network = devnet.Config{Nodes: 2, Members: 22, Faulty: 12, Attack: adversary.Mixed, Params: cert.DefaultParams(), NoBroadcast: true}

// Run does the demo with the file or folder at source or, if that is empty, with
// random bytes. It leaves no process and no file behind.
func Run(ctx context.Context, source string, out, progress io.Writer) (err error) {
	dir, err := os.MkdirTemp("", "skipstone-demo-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	if source, err = prepare(source, dir); err != nil {
		return err
	}
	want, err := survey(source)
	if err != nil {
		return err
	}

	d, err := devnet.Up(ctx, filepath.Join(dir, "devnet"), network, progress)
	if err != nil {
		return err
	}
	defer func() {
		fmt.Fprintln(progress, "Cleaning up.")
		err = errors.Join(err, d.Down())
	}()
	status, err := d.Status(ctx)
	if err != nil {
		return err
	}
	members, liars := attacksOf(status.Members), liarsOf(status.Members)
	members.introduce(out)

	cid, err := d.Node(0).Run(ctx, nil, "add", "--quieter", "--recursive", "--hidden", "--", source)
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "Added on node-0: %q (%s) as %s\n", filepath.Base(source), want, cid)
	impostors, err := liars.listed(ctx, d.Node(0), cid)
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "Also listed as having it: %d of the %d faulty members\n", impostors, len(liars))

	began, fetched := time.Now(), filepath.Join(dir, "fetched")
	if _, err := d.Node(1).Run(ctx, nil, "block", "stat", "--timeout", findTimeout, cid); err != nil {
		return err
	}
	if _, err := d.Node(1).Run(ctx, nil, "get", "--progress=false", "--output", fetched, cid); err != nil {
		return err
	}
	took := time.Since(began)
	got, err := survey(fetched)
	if err != nil {
		return err
	}
	if err := want.compare(got); err != nil {
		return err
	}
	fmt.Fprintf(out, "Got on node-1 in %v: identical, byte for byte\n", took.Round(10*time.Millisecond))
	var asked struct{ Sources []account }
	if err := devnet.Call(ctx, d.Node(1), &asked, "skipstone/sources"); err != nil {
		return err
	}
	liars.recount(out, asked.Sources)

	var found route
	if err := devnet.Call(ctx, d.Node(1), &found, "skipstone/lookup", cid); err != nil {
		return err
	}
	return members.explain(out, found)
}

// prepare returns the real, absolute path of what to add.
func prepare(source, scratch string) (string, error) {
	if source == "" {
		sample := make([]byte, sampleSize)
		rand.Read(sample)
		source = filepath.Join(scratch, "random.bin")
		return source, os.WriteFile(source, sample, 0o600)
	}
	resolved, err := filepath.Abs(source)
	if err == nil {
		resolved, err = filepath.EvalSymlinks(resolved)
	}
	if err != nil {
		return "", fmt.Errorf("cannot read %q: %w", source, err)
	}
	if scratch, err = filepath.EvalSymlinks(scratch); err != nil {
		return "", err
	}
	if inside, err := filepath.Rel(resolved, scratch); err == nil && filepath.IsLocal(inside) {
		return "", fmt.Errorf("%q holds the demo's own temporary folder: choose something else, or set TMPDIR", source)
	}
	return resolved, nil
}

func (t tree) String() string {
	var files int
	var size int64
	for _, e := range t {
		if e.kind.IsRegular() {
			files++
			size += e.size
		}
	}
	if files == 1 {
		return humanize.Bytes(uint64(size))
	}
	return fmt.Sprintf("%d files, %s", files, humanize.Bytes(uint64(size)))
}

package main

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/skipstone-net/skipstone/internal/authority"
)

func (d *authorityDir) backup() *cobra.Command {
	type written struct {
		File    string
		Network peer.ID
		Time    time.Time
		Size    int
		SHA256  string
		Noted   bool
	}
	var path string
	var asJSON *bool
	const short = "Write a copy of the state, which holds the authority's key"
	c := d.command("backup", short, 0, func(c *cobra.Command, a *authority.Authority, _ []string) error {
		streamed := path == "" || path == "-"
		if streamed && *asJSON {
			return errors.New("give --out FILE with --json, as standard output cannot take both the backup and its description")
		} else if streamed {
			return backUpTo(c.Context(), a, os.Stdout)
		}
		made, err := a.BackupFile(path)
		if err != nil || !*asJSON {
			return err
		}
		return printJSON(c, written{path, a.Network(), made.Time.UTC(), made.Size, hex.EncodeToString(made.SHA256[:]), made.Noted})
	})
	c.Flags().StringVar(&path, "out", "", "the file to write, at mode 0600, in place of standard output")
	asJSON = jsonFlag(c)
	return c
}

// backUpTo refuses an output that would keep nothing.
func backUpTo(ctx context.Context, a *authority.Authority, out *os.File) error {
	info, err := out.Stat()
	if err != nil {
		return err
	}
	null, _ := os.Stat(os.DevNull) // nothing is the same file as nil
	switch {
	case term.IsTerminal(int(out.Fd())) || os.SameFile(info, null):
		return errors.New("give --out FILE, or redirect standard output to a file or a program")
	case info.Mode()&os.ModeNamedPipe != 0:
		return a.Backup(readPipe{ctx, out})
	case info.Mode().IsRegular() && info.Size() > 0:
		return errors.New("standard output is a file that is not empty, and a backup behind that could not be restored: give --out FILE")
	case info.Mode().IsRegular():
		_ = out.Chmod(0o600) // which fails if it is another user's, as under sudo, who has then chosen its mode
	}
	return a.Backup(out)
}

// A readPipe is a pipe whose writes succeed only once they have been read.
type readPipe struct {
	ctx  context.Context
	pipe *os.File
}

func (p readPipe) Write(data []byte) (int, error) {
	n, err := p.pipe.Write(data)
	if err != nil {
		return n, err
	}
	return n, awaitRead(p.ctx, p.pipe)
}

func (d *authorityDir) restore() *cobra.Command {
	var complete bool
	c := &cobra.Command{Use: "restore FILE", Short: "Make an authority from a backup; - is standard input", Args: cobra.ExactArgs(1)}
	c.RunE = func(c *cobra.Command, args []string) (err error) {
		backup := os.Stdin
		if args[0] != "-" {
			if backup, err = os.Open(args[0]); err != nil {
				return err
			}
			defer backup.Close()
		}
		a, err := authority.Restore(d.path, backup, complete)
		if err != nil {
			return fmt.Errorf("restoring %s: %w", backup.Name(), err)
		}
		fmt.Fprintf(c.OutOrStdout(), "Restored the authority of network %s. Serve it at an address that its nodes know, "+
			"and make sure that the old one never runs again.\n", a.Network())
		return showHeld(c, a)
	}
	c.Flags().BoolVar(&complete, "complete", false, "nothing has happened since the backup, so slots may be given out and invitations used at once")
	return c
}

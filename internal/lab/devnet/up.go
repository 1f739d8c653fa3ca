package devnet

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

const (
	pollInterval = 100 * time.Millisecond
	startTimeout = 2 * time.Minute
)

// Up makes a devnet in dir, which must be empty or not exist, and returns once
// every correct member's table equals its definition. If it fails, it ends the
// processes that it started and leaves their logs.
func Up(ctx context.Context, dir string, cfg Config, progress io.Writer) (*Devnet, error) {
	d, err := create(dir, cfg)
	if err != nil {
		return nil, err
	}
	d.Progress = progress
	if err := d.up(ctx); err != nil {
		return nil, errors.Join(err, d.Down())
	}
	return d, nil
}

func create(dir string, cfg Config) (d *Devnet, err error) {
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	d = &Devnet{layout: layout{Version: layoutVersion, Config: cfg}}
	if d.dir, err = filepath.Abs(dir); err != nil {
		return nil, err
	}
	if entries, _ := os.ReadDir(d.dir); len(entries) > 0 {
		if _, err := Open(d.dir); err == nil {
			return nil, fmt.Errorf("%s already holds a devnet: run `skipstone devnet down --dir %[1]s` and remove the folder, or choose another", d.dir)
		}
		return nil, fmt.Errorf("%s is not empty: choose a new folder for the devnet", d.dir)
	}
	if cfg.Nodes > 0 {
		if d.IPFS, err = FindIPFS(); err != nil {
			return nil, err
		}
	}
	if cfg.Servers > 0 {
		binary, err := findEtcd()
		if err != nil {
			return nil, err
		}
		d.Etcd = NewCluster(binary, cfg.Servers)
	}
	d.LightAddr = net.JoinHostPort("127.0.0.1", FreePort())
	raw, err := json.MarshalIndent(d.layout, "", "  ")
	if err != nil {
		return nil, err
	}
	return d, atomicfile.Write(d.path(layoutFile), raw)
}

func (d *Devnet) up(ctx context.Context) error {
	found := authority.Init
	if d.Public {
		found = authority.InitPublic
	}
	a, err := found(d.path(authorityName), d.Params, onLoopback())
	if err != nil {
		return err
	}
	defer a.Close()
	if err := d.startAuthority(ctx, a); err != nil {
		return err
	}

	d.say("Starting %d Kubo nodes, and members without Kubo: %d honest and %d faulty.", d.Nodes, d.Members, d.Faulty)
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(8)
	if d.Members+d.Faulty > 0 {
		group.Go(func() error { return d.start(groupCtx, lightName) })
	}
	for i := range d.Nodes {
		group.Go(func() error {
			invitation, err := a.Invite(d.terms(nodeName(i)))
			if err != nil {
				return err
			}
			if err := d.Node(i).Init(groupCtx); err != nil {
				return err
			}
			if slices.Contains(d.Anonymous, i) {
				if err := d.Node(i).Configure("Plugins.Plugins.skipstone.Config.Anonymous", "true"); err != nil {
					return err
				}
			}
			if d.NoBroadcast {
				if err := d.Node(i).Configure(BroadcastKey, NoBroadcast); err != nil {
					return err
				}
			}
			if err := d.Node(i).Join(groupCtx, invitation); err != nil {
				return err
			}
			return d.start(groupCtx, nodeName(i))
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}

	d.say("Waiting until the members have found their neighbours.")
	return poll(ctx, func() error {
		s, err := d.Status(ctx)
		if err == nil && !s.Settled {
			err = fmt.Errorf("the tables have not settled: see the logs in %s", d.dir)
		}
		return err
	})
}

// terms are those of one member's invitation. Among named keys, its name is its key.
func (d *Devnet) terms(name string) authority.Terms {
	if d.Params.NamedKeys {
		return authority.Terms{Key: cert.Key(name)}
	}
	return authority.Terms{}
}

func (d *Devnet) start(ctx context.Context, name string) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	var cmd *exec.Cmd
	var serving func() error
	switch member := slices.Index(d.Etcd.Names(), name); {
	case member >= 0:
		cmd, serving = d.Etcd.Command(member, d.path(name)), func() error { return d.Etcd.Listening(member) }
	case strings.HasPrefix(name, authorityName):
		cmd, serving = exec.Command(self, "authority", "serve", "--dir", d.path(name)), func() error { return d.serving(ctx, name) }
	case name == lightName:
		cmd = exec.Command(self, "devnet", "light", "--dir", d.dir)
		serving = func() error {
			_, err := d.lightMembers(ctx)
			return err
		}
	default:
		node := Node{Binary: d.IPFS, Repo: d.path(name)}
		cmd, serving = node.Command(context.Background(), "daemon"), func() error { return node.Joined(ctx) }
	}
	p := d.process(name)
	if err := p.start(cmd); err != nil {
		return fmt.Errorf("starting %s: %w", name, err)
	}
	var exited error
	err = poll(ctx, func() error {
		if _, running := p.pid(); !running {
			exited = fmt.Errorf("%s has exited; its log ends:\n%s", name, p.logTail())
			return nil
		}
		return serving()
	})
	return errors.Join(exited, err)
}

// poll returns nil once check does, and otherwise its last error.
func poll(ctx context.Context, check func() error) error {
	deadline := time.After(startTimeout)
	for {
		err := check()
		if err == nil {
			return nil
		}
		select {
		case <-time.After(pollInterval):
		case <-deadline:
			return fmt.Errorf("gave up after %v: %w", startTimeout, err)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

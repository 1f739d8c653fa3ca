// Package devnet runs a whole network on loopback, as processes that outlive the
// command that started them: an authority, Kubo daemons, and one process for all
// the light members.
//
// A devnet's folder holds devnet.json, the authority's folder, a repo for each
// node, the folders of any further servers and of etcd's members, and for each process NAME.log and NAME.pid.
package devnet

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

const (
	layoutFile    = "devnet.json"
	layoutVersion = 1
	maxMembers    = 1000
	maxServers    = 7

	authorityName = "authority"
	lightName     = "members"
)

// Config is the shape of a devnet.
type Config struct {
	// Nodes is the number of Kubo daemons.
	Nodes int
	// Members and Faulty are the numbers of correct and Byzantine light members.
	Members, Faulty int
	Attack          adversary.Attack
	Params          cert.Params
	// Anonymous are the nodes that read through circuits.
	Anonymous []int
	// NoBroadcast turns Bitswap's broadcast off, so that a fetch shows that routing works.
	NoBroadcast bool
	// Public has the nodes serve strangers.
	Public bool `json:",omitempty"`
	// Servers, if not zero, is how many servers the authority has, on as many members of etcd.
	Servers int `json:",omitempty"`
}

func (c Config) validate() error {
	switch total := c.Nodes + c.Members + c.Faulty; {
	case c.Nodes < 0 || c.Members < 0 || c.Faulty < 0:
		return errors.New("--nodes, --members and --faulty are counts, and cannot be negative")
	case slices.ContainsFunc(c.Anonymous, func(i int) bool { return i < 0 || i >= c.Nodes }):
		return fmt.Errorf("--anonymous is the number of a node, from 0 to %d", c.Nodes-1)
	case len(c.Anonymous) > 0 && c.Params.NamedKeys:
		return errors.New("--anonymous needs assigned keys")
	case c.Servers < 0 || c.Servers > maxServers:
		return fmt.Errorf("--servers is a count, up to %d", maxServers)
	case total == 0:
		return errors.New("a devnet needs someone in it: give --nodes or --members")
	case total > maxMembers:
		return fmt.Errorf("%d members are too many for one machine: use `skipstone sim` beyond %d", total, maxMembers)
	}
	return c.Params.Validate()
}

// layout is what devnet.json holds.
type layout struct {
	Version int
	Config
	// IPFS is the path of the binary.
	IPFS string
	// LightAddr is where the light members' process reports on them.
	LightAddr string
	// Etcd is the cluster of a replicated authority.
	Etcd Cluster `json:",omitzero"`
}

// A Devnet is a devnet's folder. Its processes may or may not be running.
type Devnet struct {
	layout
	dir string
	// Progress gets a line for each step. It may be nil.
	Progress io.Writer
}

// Open returns the devnet in dir.
func Open(dir string) (*Devnet, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	d := &Devnet{dir: dir}
	raw, err := os.ReadFile(d.path(layoutFile))
	if errors.Is(err, os.ErrNotExist) {
		return nil, fmt.Errorf("%s holds no devnet (%w): check --dir, or make one with `skipstone devnet up`", dir, os.ErrNotExist)
	} else if err != nil {
		return nil, err
	}
	if err := json.Unmarshal(raw, &d.layout); err != nil || d.Version != layoutVersion {
		return nil, fmt.Errorf("%s is damaged, or from a later version", d.path(layoutFile))
	}
	return d, nil
}

func (d *Devnet) path(name string) string { return filepath.Join(d.dir, name) }

func (d *Devnet) say(format string, args ...any) {
	if d.Progress != nil {
		fmt.Fprintf(d.Progress, format+"\n", args...)
	}
}

// Authority opens the devnet's authority, whether or not it is serving. The caller closes it.
func (d *Devnet) Authority() (*authority.Authority, error) {
	return authority.Open(d.path(authorityName))
}

// Node returns the i-th Kubo node.
func (d *Devnet) Node(i int) Node { return Node{Binary: d.IPFS, Repo: d.path(nodeName(i))} }

func nodeName(i int) string { return "node-" + strconv.Itoa(i) }

// names lists the processes, in the order in which they start.
func (d *Devnet) names() []string {
	names := append(d.Etcd.Names(), authorityName)
	for i := 1; i < d.Servers; i++ {
		names = append(names, serverName(i))
	}
	if d.Members+d.Faulty > 0 {
		names = append(names, lightName)
	}
	for i := range d.Nodes {
		names = append(names, nodeName(i))
	}
	return names
}

// checkName refuses the light members: their keys live only in memory.
func (d *Devnet) checkName(name string) error {
	names := slices.DeleteFunc(d.names(), func(n string) bool { return n == lightName })
	if !slices.Contains(names, name) {
		return fmt.Errorf("this devnet has no %q: choose from %s", name, strings.Join(names, ", "))
	}
	return nil
}

// Start starts a server, a member of etcd or a node, unless it is running, and returns once
// it serves.
func (d *Devnet) Start(ctx context.Context, name string) error {
	if err := d.checkName(name); err != nil {
		return err
	}
	return d.start(ctx, name)
}

// Stop ends one of those, by SIGKILL if kill is set.
func (d *Devnet) Stop(name string, kill bool) error {
	if err := d.checkName(name); err != nil {
		return err
	}
	return d.process(name).stop(kill)
}

// Down ends all processes, and leaves the files.
func (d *Devnet) Down() error {
	errs := make(chan error)
	for _, name := range d.names() {
		// Etcd's leader would wait for a successor, and its log survives a kill.
		go func() { errs <- d.process(name).stop(slices.Contains(d.Etcd.Names(), name)) }()
	}
	var err error
	for range d.names() {
		err = errors.Join(err, <-errs)
	}
	return err
}

func (d *Devnet) process(name string) process { return process{d.path(name)} }

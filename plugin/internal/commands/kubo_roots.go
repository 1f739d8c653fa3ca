package commands

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/ipfs/boxo/files"
	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/config"
	kubocommands "github.com/ipfs/kubo/core/commands"
	"github.com/ipfs/kubo/core/commands/cmdenv"
	"github.com/ipfs/kubo/core/commands/cmdutils"
	dagcmd "github.com/ipfs/kubo/core/commands/dag"
	pincmd "github.com/ipfs/kubo/core/commands/pin"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/plugin/internal/announce"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

// This file learns from the results of Kubo's commands which blocks are roots.

// announceRoots has the roots that commands name go before other blocks, and --fast-provide-wait fail unless they are announced.
// Kubo only logs that failure for a pin, and waits for nothing with --fast-provide-dag.
func announceRoots(root *cmds.Command) {
	sub := root.Subcommands
	pin := sub["pin"].Subcommands
	for _, c := range []*cmds.Command{sub["add"], sub["dag"].Subcommands["import"], pin["add"], pin["update"]} {
		watchRoots(c)
	}
	once := sub["provide"].Subcommands["once"]
	watchRoots(once)
	checkFirst(once, func(req *cmds.Request, _ cmds.Environment) error {
		if req.Options["recursive"] == true { // its results do not tell the roots from the rest
			return req.ParseBodyArgs()
		}
		return nil
	})
}

func watchRoots(c *cmds.Command) {
	stock := c.Run
	c.Run = func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		node, err := cmdenv.GetNode(env)
		if err != nil {
			return err
		}
		queue, announces := node.Provider.(*announce.Queue)
		if !announces {
			return stock(req, res, env)
		}
		cfg, err := node.Repo.Config()
		if err != nil {
			return err
		}
		w := &rootWatcher{ResponseEmitter: res, req: req, cfg: cfg, queue: queue}
		if d, _ := daemonOf(env); d != nil {
			w.cfg = d.Settings.Kubo // which it has started with
			if waitsForRoots(c, req, cfg) {
				w.waitOn = d
			}
		}
		own := *req // the server reads the request meanwhile
		if c == kubocommands.AddCmd && req.Files != nil && req.Options["wrap-with-directory"] != true {
			own.Files = addedFiles{req.Files, w}
		}
		if err := stock(&own, w, env); err != nil {
			return err
		}
		w.endAdd()
		if c.Type == (kubocommands.ProvideOnceEvent{}) && req.Options["recursive"] == true {
			w.note(req.Arguments...)
		}
		return w.settle()
	}
}

func waitsForRoots(c *cmds.Command, req *cmds.Request, cfg *config.Config) bool {
	on := func(option string, configured config.Flag, otherwise bool) bool {
		given, set := req.Options[option].(bool)
		return config.ResolveBoolFromConfig(given, set, configured, otherwise)
	}
	const wait = "fast-provide-wait"
	return slices.ContainsFunc(c.Options, func(o cmds.Option) bool { return o.Name() == wait }) &&
		on(wait, cfg.Import.FastProvideWait, config.DefaultFastProvideWait) &&
		(on("fast-provide-root", cfg.Import.FastProvideRoot, config.DefaultFastProvideRoot) ||
			on("fast-provide-dag", cfg.Import.FastProvideDAG, config.DefaultFastProvideDAG))
}

// maxNotedRoots is how many roots a command gathers before it hands them on.
const maxNotedRoots = 4096

// A rootWatcher gathers the roots in one command's results.
type rootWatcher struct {
	cmds.ResponseEmitter
	req    *cmds.Request
	cfg    *config.Config
	queue  *announce.Queue
	waitOn *Daemon // nil unless the command is to wait
	roots  []multihash.Multihash
	added  string // the last CID that `ipfs add` has named
}

func (w *rootWatcher) Emit(value any) error {
	result := value
	single, last := value.(cmds.Single)
	if last {
		result = single.Value
	}
	w.note(w.rootsIn(result)...)
	if last || len(w.roots) >= maxNotedRoots {
		if err := w.settle(); err != nil {
			return err
		}
	}
	return w.ResponseEmitter.Emit(value)
}

// rootsIn leaves out those that the strategy does not announce.
func (w *rootWatcher) rootsIn(result any) []string {
	options, pins := w.req.Options, settings.AnnouncesPins(w.cfg)
	switch r := result.(type) {
	case *kubocommands.AddEvent:
		w.added = cmp.Or(r.Hash, w.added)
	case *dagcmd.CarImportOutput:
		if pins && r.Root != nil && r.Root.PinErrorMsg == "" {
			return []string{r.Root.Cid.String()}
		}
	case *pincmd.AddPinOutput:
		if pins {
			return r.Pins
		}
	case *pincmd.PinOutput: // of an update, from and to
		if pins {
			return r.Pins[1:]
		}
	case *kubocommands.ProvideOnceEvent:
		if options["recursive"] != true {
			return []string{r.Queued}
		}
	}
	return nil
}

// endAdd is for when an argument of `ipfs add` is done, whose root has been named last.
func (w *rootWatcher) endAdd() {
	options := w.req.Options
	if w.added != "" && options["only-hash"] != true && settings.AnnouncesRoot(w.cfg, options["pin"] == true, options["to-files"] != nil) {
		w.note(w.added)
	}
	w.added = ""
}

// addedFiles are the arguments of `ipfs add`, which takes the next when it is done with one.
type addedFiles struct {
	files.Directory
	watcher *rootWatcher
}

func (d addedFiles) Entries() files.DirIterator {
	return addedEntries{d.Directory.Entries(), d.watcher}
}

type addedEntries struct {
	files.DirIterator
	watcher *rootWatcher
}

func (e addedEntries) Next() bool {
	e.watcher.endAdd()
	return e.DirIterator.Next()
}

func (w *rootWatcher) note(roots ...string) {
	for _, text := range roots {
		if c, err := cmdutils.CidFromArg(text); err == nil {
			w.roots = append(w.roots, c.Hash())
		}
	}
}

func (w *rootWatcher) settle() error {
	roots := w.roots
	w.roots = nil
	if len(roots) == 0 {
		return nil
	}
	if w.waitOn == nil {
		return w.queue.ProvideRoots(roots...)
	}
	if err := w.waitOn.Router.ProvideRoots(w.req.Context, roots); err != nil {
		return fmt.Errorf("fast-provide: %w", err)
	}
	return nil
}

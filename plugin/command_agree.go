package plugin

import (
	"context"
	"fmt"
	"io"
	"slices"
	"sync"

	cmds "github.com/ipfs/go-ipfs-cmds"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip/multipath"
)

const maxAgreements = 64

type agreeOutput struct {
	place
	Fingerprint string
}

func outputOf(a multipath.Agreement) agreeOutput {
	return agreeOutput{place{a.With.Key, a.With.Peer}, a.Fingerprint()}
}

// agreements are the latest that others have started. The keys are not kept.
type agreements struct {
	mu     sync.Mutex
	latest []agreeOutput
}

func (a *agreements) collect(s *multipath.Service) {
	for {
		agreement, err := s.Accept(context.Background())
		if err != nil {
			return
		}
		a.mu.Lock()
		a.latest = append(a.latest[max(0, len(a.latest)+1-maxAgreements):], outputOf(agreement))
		a.mu.Unlock()
	}
}

var agreeCommand = daemonCommand(cmds.Command{
	Helptext: cmds.HelpText{
		Tagline: "Agree on a key with a member, over many paths.",
		ShortDescription: `
Trusts the paths to the member's key, and not the authority's signature, so it
exposes an impostor whom the authority has certified for that key. Prints the
key's fingerprint, which 'ipfs skipstone agreed' shows at the other member.
`,
	},
	Arguments: []cmds.Argument{cmds.StringArg("key", true, false, "The member's key.")},
	Options: []cmds.Option{
		textOption,
		cmds.IntOption("shares", "How many paths to use each way.").WithDefault(10),
		cmds.IntOption("threshold", "How many of them must arrive. The default is all."),
	},
}, func(req *cmds.Request, m *member) (*agreeOutput, error) {
	key, err := keyArg(req, m, 0)
	if err != nil {
		return nil, err
	}
	result, err := m.node.Lookup(req.Context, key)
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(result.Owners, func(c *cert.Certificate) bool { return c.Key == key })
	if i < 0 {
		return nil, fmt.Errorf("no running member has the key %s: `ipfs skipstone lookup` shows the members around it", key)
	}
	var terms multipath.Terms
	terms.Shares, _ = req.Options["shares"].(int)
	terms.Threshold, _ = req.Options["threshold"].(int)
	agreement, err := m.multipath.Agree(req.Context, result.Owners[i], terms)
	if err != nil {
		return nil, err
	}
	return new(outputOf(agreement)), nil
}, func(w io.Writer, out *agreeOutput) { fmt.Fprintln(w, out.Fingerprint) })

type agreedOutput struct{ Agreements []agreeOutput }

var agreedCommand = daemonCommand(cmds.Command{
	Helptext: cmds.HelpText{Tagline: "List the latest keys that other members have agreed with this one."},
}, func(_ *cmds.Request, m *member) (*agreedOutput, error) {
	m.agreed.mu.Lock()
	defer m.agreed.mu.Unlock()
	return &agreedOutput{append([]agreeOutput{}, m.agreed.latest...)}, nil
}, func(w io.Writer, out *agreedOutput) {
	for _, a := range out.Agreements {
		fmt.Fprintf(w, "%s  %s\n", a.place, a.Fingerprint)
	}
})

package commands

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/ipfs/go-cid"
	cmds "github.com/ipfs/go-ipfs-cmds"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/plugin/internal/membership"
)

const textOptionName = "text"

var textOption = cmds.BoolOption(textOptionName, "t", "Take keys as text, even if they look like hex.")

// keyArg reads hex. In a network of named keys, whatever is not hex is the name.
func keyArg(req *cmds.Request, layers *membership.Layers, i int) (cert.Key, error) {
	arg := req.Arguments[i]
	if asText, _ := req.Options[textOptionName].(bool); asText {
		return cert.Key(arg), nil
	}
	var key cert.Key
	err := key.UnmarshalText([]byte(strings.TrimSpace(arg)))
	if err == nil {
		return key, nil
	} else if layers.Overlay.Charter().NamedKeys {
		return cert.Key(arg), nil
	}
	return "", fmt.Errorf("%.200q: %w; give a key as `ipfs skipstone table` shows it", arg, err)
}

func rangeArgs(req *cmds.Request, layers *membership.Layers) (keys byzskip.Range, err error) {
	keys.Lo, err = keyArg(req, layers, 0)
	if err == nil {
		keys.Hi, err = keyArg(req, layers, 1)
	}
	return keys, err
}

var rangeArguments = []cmds.Argument{
	cmds.StringArg("lo", true, false, "The first key of the range."),
	cmds.StringArg("hi", true, false, "Its last key. If this is less than the first, the range wraps round the ring."),
}

type tableOutput struct {
	Key    cert.Key
	Levels []levelOutput
}

type levelOutput struct{ Left, Right []cert.Key }

var tableCommand = daemonCommand(cmds.Command{
	Helptext: cmds.HelpText{Tagline: "Show the routing table, each side nearest first."},
}, func(_ *cmds.Request, layers *membership.Layers) (*tableOutput, error) {
	keys := func(members []*cert.Certificate) []cert.Key {
		out := []cert.Key{}
		for _, m := range members {
			out = append(out, m.Key)
		}
		return out
	}
	table, _ := layers.Overlay.Table()
	out := &tableOutput{Key: table.Self().Key}
	for _, level := range table.Levels() {
		out.Levels = append(out.Levels, levelOutput{keys(level.Left), keys(level.Right)})
	}
	return out, nil
}, func(w io.Writer, out *tableOutput) {
	fmt.Fprintf(w, "Key %s\n", out.Key)
	for i, level := range out.Levels {
		fmt.Fprintf(w, "Level %d\n  left:  %v\n  right: %v\n", i, level.Left, level.Right)
	}
})

type lookupOutput struct {
	Owners []ownerOutput
	Hops   int
}

type ownerOutput struct {
	place
	Answered bool
	// Holds says, for a CID, that the owner has proven a provider.
	Holds bool
}

var lookupCommand = daemonCommand(cmds.Command{
	Helptext: cmds.HelpText{
		Tagline:          "Find the owners of a key.",
		ShortDescription: "For a CID, also shows which of the owners can prove a provider.",
	},
	Arguments: []cmds.Argument{cmds.StringArg("key", true, false, "A key in hex, or a CID.")},
	Options:   []cmds.Option{textOption},
}, func(req *cmds.Request, layers *membership.Layers) (*lookupOutput, error) {
	result, holders, err := lookup(req, layers)
	if err != nil {
		return nil, err
	}
	out := &lookupOutput{Hops: result.Hops}
	for _, owner := range result.Owners {
		answered := slices.ContainsFunc(result.Answers, func(a byzskip.Message) bool { return a.From.Peer == owner.Peer })
		out.Owners = append(out.Owners, ownerOutput{placeOf(owner), answered, slices.Contains(holders, owner)})
	}
	return out, nil
}, func(w io.Writer, out *lookupOutput) {
	for _, owner := range out.Owners {
		state := "silent"
		if owner.Holds {
			state = "holds a provider record"
		} else if owner.Answered {
			state = "answered"
		}
		fmt.Fprintf(w, "%s  %s\n", owner.place, state)
	}
	fmt.Fprintf(w, "Hops: %d\n", out.Hops)
})

// lookup finds the owners of a CID or a key, and for a CID, those of them that hold a record.
func lookup(req *cmds.Request, layers *membership.Layers) (result byzskip.Result, holders []*cert.Certificate, err error) {
	asText, _ := req.Options[textOptionName].(bool)
	c, err := cid.Decode(strings.TrimPrefix(strings.TrimSpace(req.Arguments[0]), "/ipfs/"))
	if err == nil && !asText {
		if layers.Anonymous() {
			return result, nil, errors.New("looking a CID up would show that this anonymous node wants it: use `ipfs routing findprovs`")
		}
		return layers.Records.Trace(req.Context, c)
	}
	key, err := keyArg(req, layers, 0)
	if err != nil {
		return result, nil, fmt.Errorf("%w, or a CID", err)
	}
	result, err = layers.Overlay.Lookup(req.Context, key)
	return result, nil, err
}

type rangeOutput struct{ Members []place }

var rangeCommand = daemonCommand(cmds.Command{
	Helptext:  cmds.HelpText{Tagline: "List the members whose keys lie in a range."},
	Arguments: rangeArguments,
	Options:   []cmds.Option{textOption},
}, func(req *cmds.Request, layers *membership.Layers) (*rangeOutput, error) {
	keys, err := rangeArgs(req, layers)
	if err != nil {
		return nil, err
	}
	members, err := layers.Overlay.Range(req.Context, keys)
	return &rangeOutput{places(members)}, err
}, func(w io.Writer, out *rangeOutput) {
	for _, p := range out.Members {
		fmt.Fprintln(w, p)
	}
})

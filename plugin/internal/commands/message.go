package commands

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/plugin/internal/membership"
)

const topicOptionName = "topic"

var (
	topicOption  = cmds.StringOption(topicOptionName, "Keeps one application's messages from another's. The default is none.")
	dataArgument = cmds.FileArg("data", true, false, "The payload, of at most 64 KiB.").EnableStdin()
)

func topic(req *cmds.Request) string {
	t, _ := req.Options[topicOptionName].(string)
	return t
}

var payloadBound = fileBound{"payload", byzskip.MaxPayload, "add it with `ipfs add`, and send its CID"}

type sentOutput struct{ Bytes int }

var sendCommand = daemonCommand(cmds.Command{
	Helptext: cmds.HelpText{
		Tagline: "Send a message to the member that has a key.",
		ShortDescription: `
The message is delivered at most once, to 'ipfs skipstone listen' at that member.
It is signed, and the members that relay it can read it.
`,
	},
	Arguments: []cmds.Argument{cmds.StringArg("key", true, false, "The member's key."), dataArgument},
	Options:   []cmds.Option{textOption, topicOption},
	PreRun:    payloadBound.check,
}, func(req *cmds.Request, layers *membership.Layers) (*sentOutput, error) {
	key, err := keyArg(req, layers, 0)
	if err != nil {
		return nil, err
	}
	data, err := payloadBound.read(req)
	if err != nil {
		return nil, err
	}
	err = layers.Overlay.Send(req.Context, key, topic(req), data)
	switch {
	case errors.Is(err, byzskip.ErrNoMember):
		return nil, fmt.Errorf("%w: `ipfs skipstone lookup` shows the members around it", err)
	case errors.Is(err, byzskip.ErrNotListening):
		return nil, fmt.Errorf("%w: run `ipfs skipstone listen` there first", err)
	}
	return &sentOutput{len(data)}, err
}, func(w io.Writer, out *sentOutput) { fmt.Fprintf(w, "Delivered %d bytes.\n", out.Bytes) })

var multicastCommand = daemonCommand(cmds.Command{
	Helptext: cmds.HelpText{
		Tagline: "Send a message to every member of a range.",
		ShortDescription: `
Each member from <lo> to <hi> that runs 'ipfs skipstone listen' gets the message
at most once. Nobody acknowledges it. A member may send 120 a minute.
`,
	},
	Arguments: []cmds.Argument{rangeArguments[0], rangeArguments[1], dataArgument},
	Options:   []cmds.Option{textOption, topicOption},
	PreRun:    payloadBound.check,
}, func(req *cmds.Request, layers *membership.Layers) (*sentOutput, error) {
	keys, err := rangeArgs(req, layers)
	if err != nil {
		return nil, err
	}
	data, err := payloadBound.read(req)
	if err != nil {
		return nil, err
	}
	return &sentOutput{len(data)}, layers.Overlay.Multicast(req.Context, keys, topic(req), data)
}, func(w io.Writer, out *sentOutput) { fmt.Fprintf(w, "Sent %d bytes.\n", out.Bytes) })

type messageOutput struct {
	From peer.ID
	Key  cert.Key
	Data []byte
}

var listenCommand = streamCommand(cmds.Command{
	Helptext: cmds.HelpText{
		Tagline: "Print the messages that come to this node.",
		ShortDescription: `
Prints one line of JSON for each: "From" is the sender's peer ID and "Key" its
key, both verified, and "Data" is the payload in base64.
`,
	},
	Options: []cmds.Option{topicOption},
}, func(req *cmds.Request, res cmds.ResponseEmitter, _ *Daemon, layers *membership.Layers) error {
	subscription := layers.Overlay.Subscribe(topic(req))
	defer subscription.Close()
	if f, ok := res.(http.Flusher); ok {
		f.Flush() // tells an RPC client that we are listening
	}
	for {
		msg, err := subscription.Next(req.Context)
		if err != nil {
			return err
		}
		if err := res.Emit(&messageOutput{msg.From.Peer, msg.From.Key, append([]byte{}, msg.Data...)}); err != nil {
			return err
		}
	}
}, func(w io.Writer, out *messageOutput) { _ = json.NewEncoder(w).Encode(out) })

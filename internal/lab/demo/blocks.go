package demo

import (
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/dustin/go-humanize/english"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
)

// This file says what came of the faulty members' claims to have the file.

// maxSearches is how often the demo looks for those claims, which take a moment to be made.
const maxSearches = 3

// liars are the peer IDs of the faulty members.
type liars map[string]bool

func liarsOf(members []devnet.Member) liars {
	l := liars{}
	for _, m := range members {
		if m.Attack != "" {
			l[m.Peer.String()] = true
		}
	}
	return l
}

// listed returns how many of them a node finds among the providers of a block.
func (l liars) listed(ctx context.Context, n devnet.Node, cid string) (count int, err error) {
	for try := 0; try < maxSearches && count < len(l); try++ {
		providers, err := n.Run(ctx, nil, "routing", "findprovs", cid)
		if err != nil {
			return 0, err
		}
		count = 0
		for id := range l {
			if strings.Contains(providers, id) {
				count++
			}
		}
	}
	return count, nil
}

// An account is an entry of `ipfs skipstone sources`.
type account struct {
	Peer                string
	Delivered, Withheld int
}

// recount goes by the reader's own accounts, in which a liar shows only if it was asked for a block.
func (l liars) recount(out io.Writer, accounts []account) {
	var caught, withheld int
	for _, a := range accounts {
		if l[a.Peer] && a.Withheld > 0 {
			caught++
			withheld += a.Withheld
		}
	}
	if caught == 0 {
		fmt.Fprint(out, "The true provider was so quick that node-1 did not have to wait for a faulty member.\n\n")
		return
	}
	fmt.Fprintf(out, "On the way, node-1 caught %s withholding: %s went unmet, and it asked elsewhere.\n\n",
		english.Plural(caught, "faulty member", ""), english.Plural(withheld, "request for a block", "requests for blocks"))
}

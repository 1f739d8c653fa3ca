package fetching

import (
	"fmt"
	"slices"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/skipstone-net/skipstone/plugin/internal/integrity"
)

// This file says when a read should stop waiting.

const (
	// isolationGrace is how long a fetch goes on without a block while no member can be
	// reached. A Peering partner may have it.
	isolationGrace = 8 * time.Second
	// publicGrace leaves the public routers their time.
	publicGrace = 30 * time.Second
	// rotGrace is how long a reader waits for a good copy of a rotten block.
	rotGrace = 10 * time.Second
)

// hopeless is [reads.Config.Hopeless].
func (p *Pipeline) hopeless(lacking []cid.Cid, waited time.Duration) error {
	if i := slices.IndexFunc(lacking, p.integrity.IsRotten); i >= 0 && waited >= rotGrace {
		return fmt.Errorf("%w, and no peer has sent a good copy: %s", integrity.RotError{Cid: lacking[i]}, rotRemedy)
	}
	running := p.members.Running()
	if running == nil {
		return nil
	}
	grace := isolationGrace
	if p.members.PublicRouters() != nil {
		grace = publicGrace
	}
	// Connected peers might still serve a former member, and fetches would then work or hang by luck.
	if waited >= grace || running.Lapsed() {
		return running.Outage()
	}
	return nil
}

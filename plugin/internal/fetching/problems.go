package fetching

import (
	"fmt"
	"strings"
	"time"

	"github.com/ipfs/go-cid"
)

// Rotten returns the blocks in the repo that have been found not to match their hash.
func (p *Pipeline) Rotten() []cid.Cid { return p.integrity.Rotten() }

// Problems returns those of the status that are about blocks.
func (p *Pipeline) Problems() (problems []string) {
	if holdups := p.Exchange.Holdups(); len(holdups) > 0 {
		first := holdups[0]
		problems = append(problems, fmt.Sprintf("a read has waited %v for block %s, "+
			"which is withheld by peers that claim it and do not send it (%s): "+
			"it goes on once a member that has the block is running; `ipfs skipstone sources` has their record",
			time.Since(first.Since).Round(time.Second), first.Cid, someOf(first.Peers)))
	}
	if rotten := p.Rotten(); len(rotten) > 0 {
		problems = append(problems, fmt.Sprintf("blocks in the repo are rotten, "+
			"as they do not match their hash, and are not served (%s): "+
			"for each, %s; check the disk, and find any others with `ipfs repo verify`", someOf(rotten), rotRemedy))
	}
	return problems
}

// someOf names the first few of a list.
func someOf[T fmt.Stringer](all []T) string {
	const shown = 3
	var names []string
	for _, one := range all[:min(shown, len(all))] {
		names = append(names, one.String())
	}
	if len(all) > shown {
		return fmt.Sprintf("%s and %d more", strings.Join(names, ", "), len(all)-shown)
	}
	return strings.Join(names, ", ")
}

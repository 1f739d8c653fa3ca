package witness

import (
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
)

// Patience is how long after its first answer a relay says that it is kept waiting. The reader
// then asks further relays, which wait for a silent owner at the same time and not one after another.
const Patience = time.Second

// MaxAnswers returns the most answers that a relay brings for one query.
func MaxAnswers(k int) int { return 8 * k }

// A Courier chooses the answers that a last relay brings. Members that pose as owners can answer
// in any number, and must not use up the reader's limit. It is not safe for concurrent use.
type Courier struct {
	K   int
	Key cert.Key

	passed int
	held   []*core.Answer
}

// Pass reports whether to send an answer at once.
func (c *Courier) Pass(a *core.Answer) bool {
	if c.passed < MaxAnswers(c.K)-c.K {
		c.passed++
		return true
	}
	c.held = append(c.held, a)
	var responders []*cert.Certificate
	for _, held := range c.held {
		responders = append(responders, held.Responder)
	}
	nearest := core.Window(c.K, responders, c.Key)
	c.held = slices.DeleteFunc(c.held, func(held *core.Answer) bool { return !has(nearest, held.Responder) })
	return false
}

// Rest returns the answers to send once the query has ended: those from nearest to the key.
func (c *Courier) Rest() []*core.Answer { return c.held }

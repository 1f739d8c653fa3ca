package sim

import "github.com/skipstone-net/skipstone/internal/protocol/records"

// startRead starts a reader's errand.
func (e *errands) startRead(by *Member, errand records.Errand, done func()) {
	e.start(by, errand, done)
}

package membership

import (
	"context"
	"slices"
	"sync"

	"github.com/skipstone-net/skipstone/byzskip/multipath"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

const maxAgreements = 64

// An Agreement is a key that another member has agreed with this one. The key itself is not kept.
type Agreement struct {
	With        *cert.Certificate
	Fingerprint string
}

type agreements struct {
	mu     sync.Mutex
	latest []Agreement
}

func (a *agreements) collect(ctx context.Context, s *multipath.Service) {
	for {
		agreed, err := s.Accept(ctx)
		if err != nil {
			return
		}
		a.mu.Lock()
		if len(a.latest) == maxAgreements {
			a.latest = a.latest[1:]
		}
		a.latest = append(a.latest, Agreement{agreed.With, agreed.Fingerprint()})
		a.mu.Unlock()
	}
}

// Agreements returns the latest that others have started, the oldest first.
func (l *Layers) Agreements() []Agreement {
	l.agreed.mu.Lock()
	defer l.agreed.mu.Unlock()
	return slices.Clone(l.agreed.latest)
}

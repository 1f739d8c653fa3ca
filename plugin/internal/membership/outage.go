package membership

import (
	"errors"
	"fmt"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

// This file says why routing is out.

// Outage returns why the member cannot route now and what to do, or nil.
func (l *Layers) Outage() error {
	health := l.Overlay.Status()
	if !errors.Is(health.Err, byzskip.ErrIsolated) {
		return health.Err
	}
	causes := l.Obstacles()
	if health.Duplicate != nil {
		causes = append(causes, Duplicated(health.Duplicate))
	}
	if len(causes) == 0 && l.Lapsed() && health.AuthorityErr != nil {
		causes = append(causes, health.AuthorityErr.Error())
	}
	if len(causes) == 0 {
		return health.Err
	}
	return fmt.Errorf("%w; %s", health.Err, causes[0])
}

// Obstacles says what in the config keeps the member from the authority or from other members.
func (l *Layers) Obstacles() []string {
	return settings.Obstacles(l.repo, l.settings.Kubo, l.Overlay.Credential())
}

// Duplicated says what to do about another node that has this one's identity.
func Duplicated(other *cert.Addresses) string {
	return fmt.Sprintf("a duplicate of this node is running at %v, as when a repo is copied, and others reach only one of the two: "+
		"stop one, or give it its own identity with `ipfs key rotate --oldkey old` and join with a new invitation",
		other.Addrs[:min(2, len(other.Addrs))])
}

// Lapsed reports whether the node is no member now, as opposed to one that reaches nobody.
func (l *Layers) Lapsed() bool {
	err := l.Overlay.Status().Err
	return err != nil && (!errors.Is(err, byzskip.ErrIsolated) || l.Overlay.Self().Expired(l.Overlay.Now()))
}

// Explain prefers the outage, which says what to do, to the error that it has caused.
func (l *Layers) Explain(err error) error {
	if err != nil {
		if outage := l.Outage(); outage != nil {
			return outage
		}
	}
	return err
}

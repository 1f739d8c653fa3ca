package plugin

import (
	"context"
	"errors"
	"fmt"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

// This file says why routing is out.

// outage returns why the member cannot route now and what to do, or nil.
func (r *router) outage(m *member) error {
	health := m.node.Status()
	if !errors.Is(health.Err, byzskip.ErrIsolated) {
		return health.Err
	}
	causes := r.obstacles(m)
	if health.Duplicate != nil {
		causes = append(causes, duplicated(health.Duplicate))
	}
	if len(causes) == 0 && m.lapsed() && health.AuthorityErr != nil {
		causes = append(causes, health.AuthorityErr.Error())
	}
	if len(causes) == 0 {
		return health.Err
	}
	return fmt.Errorf("%w; %s", health.Err, causes[0])
}

func (r *router) obstacles(m *member) []string {
	return settings.Obstacles(r.repo, r.config, m.node.Credential())
}

func duplicated(other *cert.Addresses) string {
	return fmt.Sprintf("a duplicate of this node is running at %v, as when a repo is copied, and others reach only one of the two: "+
		"stop one, or give it its own identity with `ipfs key rotate --oldkey old` and join with a new invitation", other.Addrs[:min(2, len(other.Addrs))])
}

// ready returns the member, or why no read from the network can succeed now.
func (r *router) ready(ctx context.Context) (*member, error) {
	m, err := r.wait(ctx)
	if err != nil {
		return nil, err
	}
	if err = r.outage(m); err == nil && m.anonymous {
		_, err = m.anon.Circuit(byContent(ctx))
	}
	return m, err
}

// lapsed reports whether the node is no member now, as opposed to one that reaches nobody.
func (m *member) lapsed() bool {
	err := m.node.Status().Err
	return err != nil && (!errors.Is(err, byzskip.ErrIsolated) || m.node.Self().Expired(m.node.Now()))
}

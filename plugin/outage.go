package plugin

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core/commands"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
)

// This file says why routing is out, also where Kubo's interfaces have no room for an error.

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
	return obstacles(r.repo, r.config, m.node.Credential())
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

type causeKey struct{}

// blame leaves the cause of an empty or short result with the command that ctx belongs to.
func blame(ctx context.Context, cause error) {
	if slot, ok := ctx.Value(causeKey{}).(*atomic.Pointer[error]); ok && ctx.Err() == nil {
		slot.Store(&cause)
	}
}

// explainFailures has a command add what was blamed to its error. One for which finding
// nothing is no error fails with it.
func explainFailures(label string, c *cmds.Command) {
	stock := c.Run
	c.Run = func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		slot := new(atomic.Pointer[error])
		explained := *req // the server reads the request meanwhile
		explained.Context = context.WithValue(req.Context, causeKey{}, slot)
		if c == commands.RefsCmd {
			res = explainedRefs{res, slot}
		}
		err := stock(&explained, res, env)
		switch cause := slot.Load(); {
		case cause == nil:
		case err == nil && label == "findprovs":
			return *cause
		case err != nil && !strings.Contains(err.Error(), (*cause).Error()):
			return fmt.Errorf("%w: %w", err, *cause)
		}
		return err
	}
}

// explainedRefs is for `refs`, which emits its errors as results.
type explainedRefs struct {
	cmds.ResponseEmitter
	cause *atomic.Pointer[error]
}

func (e explainedRefs) Emit(value any) error {
	cause := e.cause.Load()
	if ref, ok := value.(*commands.RefWrapper); ok && ref.Err != "" && cause != nil && !strings.Contains(ref.Err, (*cause).Error()) {
		ref.Err += ": " + (*cause).Error()
	}
	return e.ResponseEmitter.Emit(value)
}

package byzskip

import (
	"bytes"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// This file has the node follow its network's amendments, and keep them.

const (
	// amendmentsFile outlasts the credential, as [policyFile] does.
	amendmentsFile    = "amendments.json"
	amendmentsVersion = 1
)

// keepUp brings the credential into line with the driver's amendments. It needs n.mu held.
func (n *Node) keepUp() {
	old, charter := n.standing.credential, n.Charter()
	if len(charter.Amendments()) <= len(old.Charter.Amendments()) {
		return
	}
	next, err := old.Under(charter)
	if err != nil { // which it cannot be, as the charter extends the credential's
		log.Errorw("cannot follow an amendment", "err", err)
		return
	}
	n.standing.credential = *next
	if charter.Authority() != old.Charter.Authority() { // whatever the last has said of us
		n.standing.checkInErr, n.standing.refused = nil, false
	}
}

// followAmendments saves new ones, and lets the authority know.
func (n *Node) followAmendments() {
	manager, serving := n.Host().ConnManager(), n.Charter().Authority()
	manager.Protect(serving, authorityTag)
	defer func() { manager.Unprotect(serving, authorityTag) }()
	for clock.Await(n.ctx, n.amended) {
		n.meet()
		n.saveOrLog()
		wait := n.reportDelay()
		if next := n.Charter().Authority(); next != serving {
			manager.Unprotect(serving, authorityTag)
			manager.Protect(next, authorityTag)
			serving, wait = next, 0
		}
		time.AfterFunc(wait, n.checkInSoon)
	}
}

type savedAmendments struct {
	Version    int
	Network    peer.ID
	Amendments [][]byte
	// Fork is the other side of the first that has been seen.
	Fork []byte `json:",omitempty"`
	acquaintances
}

func (n *Node) amendmentsPath() string {
	return filepath.Join(filepath.Dir(n.credentialFile), amendmentsFile)
}

// withSavedAmendments returns the credential under the saved ones too, and the fork that is known, if any.
func (n *Node) withSavedAmendments(c *member.Credential) (_ *member.Credential, fork *cert.Fork, err error) {
	if n.credentialFile == "" {
		return c, nil, nil
	}
	saved, err := atomicfile.LoadJSON[savedAmendments](n.amendmentsPath(), amendmentsVersion)
	if errors.Is(err, atomicfile.ErrDamaged) {
		return nil, nil, fmt.Errorf("%w, and without it this node could follow an authority that the stewards have replaced: "+
			"restore it from a backup, or move it away and join again with a new invitation", err)
	} else if err == nil && saved.Network != c.Charter.Network {
		return c, nil, nil
	}
	var later *cert.Charter
	if err == nil {
		later, err = c.Charter.Amend(saved.Amendments...)
	}
	if err == nil {
		c, err = c.Under(later)
	}
	if err != nil {
		return nil, nil, fmt.Errorf("the credential does not fit the amendments in %s: %w; join again with a new invitation and, only if the stewards "+
			"say that this node is on the wrong side, remove that file first", n.amendmentsPath(), err)
	}
	_, err = later.Amend(saved.Fork)
	fork, _ = errors.AsType[*cert.Fork](err)
	n.savedAmendments, n.standing.acquaintances = saved, saved.acquaintances
	return c, fork, nil
}

// saveAmendments needs n.saving held.
func (n *Node) saveAmendments() error {
	charter, fork := n.Charter(), n.driver.Fork()
	n.mu.Lock()
	known, old := n.standing.acquaintances, n.savedAmendments
	n.mu.Unlock()
	if n.credentialFile == "" || len(charter.Amendments()) == len(old.Amendments) && (fork == nil || bytes.Equal(old.Fork, fork.Theirs.Bytes())) && known.Changes == old.Changes {
		return nil
	}
	saved := savedAmendments{Version: amendmentsVersion, Network: charter.Network, Amendments: amendments.Encode(charter), acquaintances: known}
	if fork != nil {
		saved.Fork = fork.Theirs.Bytes()
	}
	err := atomicfile.SaveJSON(n.amendmentsPath(), saved)
	if err == nil {
		n.savedAmendments = saved
	}
	return err
}

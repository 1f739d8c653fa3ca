package health

import (
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// This file is the health of the authority itself: its storage, its servers and its stewards.

// serverSilence is two missed comparisons of clocks, and a little.
const serverSilence = 150 * time.Second

// A Server is one of those on etcd.
type Server struct {
	ID    string
	Addrs []string
	// Seen is null for one that has never run.
	Seen *time.Time
	// State is "running", "silent" or "out of step".
	State string
}

// Stewards is who governs the network.
type Stewards struct {
	cert.Council
	Amendments int
	Locked     bool
	Authority  peer.ID
	// Pending counts the requests that await signatures.
	Pending int
	// Behind are the running members and clients that have not shown the latest amendment.
	Behind []Who
	// Fork is two signed amendments with one number, ours first.
	Fork [][]byte `json:",omitempty"`
}

func (r *Report) examineServers(c *authority.Census) {
	if c.Unwritable != nil {
		r.problem("joins, renewals and revocations fail, as %s", paste.Inert(c.Unwritable.Error()))
	}
	if c.Unservable != nil {
		r.problem("the server cannot start, as %s", paste.Inert(c.Unservable.Error()))
	}
	r.Servers = []Server{}
	for _, s := range c.Servers {
		shown := Server{ID: s.ID, Seen: Known(s.Seen), State: "running"}
		for _, addr := range s.Addrs {
			shown.Addrs = append(shown.Addrs, addr.String())
		}
		if s.Skew != 0 {
			shown.State = "out of step"
			r.problem("server %s does not serve, as its clock disagrees with the leading server's by %v: set the clock that is wrong", s.ID, s.Skew.Round(time.Second))
		} else if r.now.Sub(s.Seen) > serverSilence {
			shown.State = "silent"
			if c.Unwritable == nil { // or else it has no way to be heard
				r.problem("server %s was last heard of: %s; start it, or run `skipstone authority remove-server %[1]s`", s.ID, Ago(s.Seen, r.now))
			}
		}
		r.Servers = append(r.Servers, shown)
	}
}

func (r *Report) examineStewards(c *authority.Census) {
	count := len(c.Charter.Amendments())
	if count == 0 {
		return
	}
	s := &Stewards{Council: c.Charter.Council(), Amendments: count, Locked: c.Charter.Locked(), Authority: c.Charter.Authority(), Pending: c.Pending, Behind: []Who{}}
	r.Stewards = s
	if c.Fork != nil {
		s.Fork = [][]byte{c.Fork.Ours.Bytes(), c.Fork.Theirs.Bytes()}
		r.problem("%v: tell the stewards, and see \"A fork\" in the manual's page on stewards", c.Fork)
	}
	for _, m := range c.Members {
		if !m.Amended && running(m, r.now) {
			s.Behind = append(s.Behind, Who{m.Peer, m.Label, m.Org})
		}
	}
	if len(s.Behind) > 0 {
		r.problem("these have not yet confirmed amendment %d, which a running node does within minutes unless it is too old to: %s", count, list(s.Behind))
	}
}

func (r *Report) authorityFacts() (facts []Fact) {
	if s := r.Stewards; s != nil {
		facts = append(facts, Fact{"Stewards", amendments.Describe(s.Council, s.Amendments, s.Locked)}, Fact{"Pending", fmt.Sprint(s.Pending)})
		for _, steward := range s.Stewards {
			facts = append(facts, Fact{"Steward", steward.String()})
		}
	}
	for _, s := range r.Servers {
		facts = append(facts, Fact{"Server", fmt.Sprintf("%s, %s, at %v", s.ID, s.State, s.Addrs)})
	}
	return facts
}

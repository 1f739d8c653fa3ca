package devnet

import (
	"context"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/definition"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// Status is the state of a devnet.
type Status struct {
	// Settled says that every running, correct member has the table that the
	// definition gives for all the running members.
	Settled   bool
	Processes []Process
	// Members are those that are running, in key order.
	Members []Member
}

// A Process is a server of the authority, a member of etcd, a node or the light members.
type Process struct {
	Name    string
	Running bool
	PID     int `json:",omitempty"`
}

// A Member is a node or a light member.
type Member struct {
	// Name is that of a node, and empty for a light member.
	Name string `json:",omitempty"`
	Peer peer.ID
	Key  cert.Key
	// Attack is empty for a correct member.
	Attack adversary.Attack `json:",omitempty"`
}

// Status asks every running member for its table.
func (d *Devnet) Status(ctx context.Context) (*Status, error) {
	s := new(Status)
	members, tables := map[cert.Key]Member{}, map[cert.Key][]level{}
	for _, name := range d.names() {
		pid, running := d.process(name).pid()
		s.Processes = append(s.Processes, Process{name, running, pid})
		switch {
		case !running || strings.HasPrefix(name, authorityName) || slices.Contains(d.Etcd.Names(), name):
		case name == lightName:
			reports, err := d.lightMembers(ctx)
			if err != nil {
				return nil, err
			}
			for _, r := range reports {
				members[r.Key], tables[r.Key] = Member{Attack: r.Attack}, r.Levels
			}
		default:
			var t table
			if err := Call(ctx, Node{d.IPFS, d.path(name)}, &t, "skipstone/table"); err != nil {
				return nil, err
			}
			members[t.Key], tables[t.Key] = Member{Name: name}, t.Levels
		}
	}

	a, err := d.Authority()
	if err != nil {
		return nil, err
	}
	defer a.Close()
	certs, err := a.Members()
	if err != nil {
		return nil, err
	}
	// Members that someone has added by hand count if a correct one of ours has them.
	listed := map[cert.Key]bool{}
	for key, levels := range tables {
		for _, l := range levels {
			for _, neighbour := range slices.Concat(l.Left, l.Right) {
				listed[neighbour] = listed[neighbour] || members[key].Attack == ""
			}
		}
	}
	certs = slices.DeleteFunc(certs, func(c *cert.Certificate) bool { return tables[c.Key] == nil && (!listed[c.Key] || d.isNode(c.Peer)) })

	graph := definition.New(d.Params, certs)
	s.Settled = len(certs) > 0
	for _, c := range certs {
		m := members[c.Key]
		m.Peer, m.Key = c.Peer, c.Key
		s.Members = append(s.Members, m)
		if tables[c.Key] != nil && m.Attack == "" && !slices.EqualFunc(tables[c.Key], levelsOf(graph.Levels(c)), level.equal) {
			s.Settled = false
		}
	}
	return s, nil
}

func (l level) equal(other level) bool {
	return slices.Equal(l.Left, other.Left) && slices.Equal(l.Right, other.Right)
}

func (d *Devnet) isNode(id peer.ID) bool {
	for i := range d.Nodes {
		if own, err := d.Node(i).Peer(); err == nil && own == id {
			return true
		}
	}
	return false
}

package anon

import (
	"context"

	"github.com/skipstone-net/skipstone/anon/internal/circuit"
	"github.com/skipstone-net/skipstone/anon/internal/relay"
	"github.com/skipstone-net/skipstone/anon/internal/view"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// These let tests choose paths, and build dishonest members from honest parts.

func (n *Node) Relay() *relay.Relay     { return n.relay }
func (n *Node) View() *view.View        { return n.view }
func (n *Node) Client() *circuit.Client { return n.circuits }

type noTrial struct{}

func (noTrial) Use()       {}
func (noTrial) Carried()   {}
func (noTrial) Open() bool { return false }
func (noTrial) Lost(bool)  {}

func (n *Node) BuildAlong(ctx context.Context, slots ...cert.Key) (*circuit.Circuit, error) {
	p := n.circuits.NewPath(ctx)
	first, err := p.Find(slots[0])
	if err == nil {
		_, err = p.Enter(slots[0], first)
	}
	for _, slot := range slots[1:] {
		if err == nil {
			_, err = p.Prove(slot)
		}
		if err == nil {
			err = p.Join()
		}
	}
	if err != nil {
		p.Drop()
		return nil, err
	}
	return p.Open(noTrial{})
}

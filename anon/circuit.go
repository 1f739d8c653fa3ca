package anon

import (
	"context"
	"net"

	"github.com/skipstone-net/skipstone/anon/internal/circuit"
)

// ErrNoCircuit is wrapped by the errors of all that needed a circuit and could not
// get one. They go on to say why.
var ErrNoCircuit = circuit.ErrNoCircuit

// A Circuit is a path through relays to the last of them. It is safe for
// concurrent use.
type Circuit circuit.Circuit

func (c *Circuit) inner() *circuit.Circuit { return (*circuit.Circuit)(c) }

// Isolate returns a context for what must not be linked to the node's other doings. What is
// done under it shares circuits, and meetings with services, only with what has the same
// label. The label is never sent.
func Isolate(ctx context.Context, label string) context.Context {
	return circuit.WithLabel(ctx, circuit.Label("label "+label))
}

// BuildCircuit builds a circuit of 2 to 8 relays, or with hops 0 of the node's
// usual length. The caller closes it. Errors wrap [ErrNoCircuit].
func (n *Node) BuildCircuit(ctx context.Context, hops int) (*Circuit, error) {
	if err := checkHops(hops); hops != 0 && err != nil {
		return nil, err
	}
	c, err := n.circuits.Build(ctx, hops)
	return (*Circuit)(c), err
}

// Circuits returns the node's open circuits, oldest first.
func (n *Node) Circuits() (open []*Circuit) {
	for _, c := range n.circuits.Circuits() {
		open = append(open, (*Circuit)(c))
	}
	return open
}

// Circuit returns one of the circuits that the node keeps ready and shares among
// the callers with one label, or with none; see [Isolate]. The node closes it, once it is
// old and idle. A caller avoids a circuit whose last relay has failed it, and gets one with
// another last relay if a few tries find one.
func (n *Node) Circuit(ctx context.Context, avoid ...*Circuit) (*Circuit, error) {
	var failed []*circuit.Circuit
	for _, c := range avoid {
		failed = append(failed, c.inner())
	}
	c, err := n.circuits.Shared(ctx, failed...)
	return (*Circuit)(c), err
}

// Relays returns the circuit's relays, the guard first.
func (c *Circuit) Relays() (relays []Relay) {
	for _, r := range c.inner().Relays() {
		relays = append(relays, Relay(r))
	}
	return relays
}

// Open returns a connection to a service of the last relay; see [Node.Handle]. It
// costs no round trip. If the relay has no such service, reading fails.
func (c *Circuit) Open(ctx context.Context, service string) (net.Conn, error) {
	return c.inner().Open(ctx, service)
}

// Close ends the circuit and its connections.
func (c *Circuit) Close() error { return c.inner().Close() }

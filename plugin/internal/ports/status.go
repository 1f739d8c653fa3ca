package ports

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"
)

const probeTimeout = 2 * time.Second

// Status is a service and how it is.
type Status struct {
	Service
	Online  bool
	Problem string `json:",omitempty"`
}

// List returns the services, by name and port. It connects to each one's target.
func (m *Manager) List(ctx context.Context) []Status {
	services := m.Services()
	list := make([]Status, len(services))
	var probes sync.WaitGroup
	for i, s := range services {
		probes.Go(func() { list[i] = m.status(ctx, s) })
	}
	probes.Wait()
	return list
}

func (m *Manager) status(ctx context.Context, s Service) Status {
	if err := m.problem(ctx, s); err != nil {
		return Status{Service: s, Problem: err.Error()}
	}
	return Status{Service: s, Online: true}
}

// problem returns the first thing at which a visitor would fail.
func (m *Manager) problem(ctx context.Context, s Service) (err error) {
	m.mu.Lock()
	if o := m.offers[s.Name]; o != nil {
		err = o.problem
	}
	m.mu.Unlock()
	if err == nil {
		err = m.Node.Serving(s.Name)
	}
	if err != nil {
		return err
	} else if root := s.root(); root.Defined() {
		return m.Content.Check(ctx, root)
	}
	return m.probe(ctx, s)
}

var errNotListening = errors.New("nothing is listening at its target")

// probe connects to a service's target.
func (m *Manager) probe(ctx context.Context, s Service) error {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	conn, err := dialTarget(ctx, s)
	if err != nil {
		return fmt.Errorf("%w: %w", errNotListening, err)
	}
	defer conn.Close()
	return m.Forbids(conn)
}

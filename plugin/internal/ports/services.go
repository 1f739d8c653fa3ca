// Package ports joins local TCP ports to hidden services, in both directions.
package ports

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	logging "github.com/ipfs/go-log/v2"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

var log = logging.Logger("skipstone/ports")

const servicesVersion = 1

// A Service is a local port that is offered under a name.
type Service struct {
	Name, Target string
	Reveal       bool
}

// Status is a service and how it is.
type Status struct {
	Service
	Online  bool
	Problem string `json:",omitempty"`
}

type servicesFile struct {
	Version  int
	Services []Service
}

type offered struct {
	Status
	stop context.CancelFunc
}

// A Manager is a daemon's services and open ports. It is safe for concurrent use.
type Manager struct {
	node *anon.Node
	path string

	ctx    context.Context
	cancel context.CancelFunc

	mu       sync.Mutex
	services map[string]*offered
}

// New brings the services in the file at path back, and keeps trying those that fail.
func New(node *anon.Node, path string) (*Manager, error) {
	file, err := atomicfile.LoadJSON[servicesFile](path, servicesVersion)
	if err != nil {
		return nil, err
	}
	m := &Manager{node: node, path: path, services: map[string]*offered{}}
	m.ctx, m.cancel = context.WithCancel(context.Background())
	for _, s := range file.Services {
		o, ctx := m.enter(s)
		go func() {
			for retry := time.Second; m.listen(ctx, ctx, o) != nil && clock.Sleep(ctx, retry); {
				retry = min(2*retry, time.Minute)
			}
		}()
	}
	return m, nil
}

// enter needs m.mu held, or to be alone.
func (m *Manager) enter(s Service) (*offered, context.Context) {
	ctx, cancel := context.WithCancel(m.ctx)
	o := &offered{Status{Service: s, Problem: "starting"}, cancel}
	m.services[s.Name] = o
	return o, ctx
}

// listen waits no longer than setup, and serves until life ends.
func (m *Manager) listen(setup, life context.Context, o *offered) error {
	var opts []anon.ListenOption
	if o.Reveal {
		opts = append(opts, anon.Reveal())
	}
	l, err := m.node.Listen(setup, o.Name, opts...)
	m.mu.Lock()
	defer m.mu.Unlock()
	if err != nil {
		o.Problem = err.Error()
		return err
	}
	o.Online, o.Problem = true, ""
	stop := o.stop
	o.stop = func() { // at once, so that the name can be added again
		stop()
		_ = l.Close()
	}
	go pipe(life, l, func(ctx context.Context) (net.Conn, error) { return new(net.Dialer).DialContext(ctx, "tcp", o.Target) })
	return nil
}

// Add returns the service as it is saved, once it is online.
func (m *Manager) Add(ctx context.Context, s Service) (_ Service, err error) {
	if s.Name, err = wire.ServiceName(s.Name); err != nil {
		return s, err
	}
	if s.Target, err = hostPort(s.Target, 1); err != nil {
		return s, err
	}
	m.mu.Lock()
	if old := m.services[s.Name]; old != nil {
		m.mu.Unlock()
		return s, fmt.Errorf("this node offers %s already, at %s: remove it first with `ipfs skipstone service rm %[1]s`", s.Name, old.Target)
	}
	o, life := m.enter(s)
	m.mu.Unlock()
	if err = m.listen(ctx, life, o); err == nil {
		err = m.save()
	}
	if err != nil {
		_, _ = m.Remove(s.Name) // the first error is the one to tell
	}
	return s, err
}

// Remove stops a service, and returns its name as it was saved.
func (m *Manager) Remove(name string) (string, error) {
	name, err := wire.ServiceName(name)
	if err != nil {
		return "", err
	}
	m.mu.Lock()
	o := m.services[name]
	if o == nil {
		m.mu.Unlock()
		return "", fmt.Errorf("this node offers no service called %s: see `ipfs skipstone service ls`", name)
	}
	delete(m.services, name)
	o.stop()
	m.mu.Unlock()
	return name, m.save()
}

// List returns the services, by name.
func (m *Manager) List() []Status {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.list()
}

func (m *Manager) list() []Status {
	list := []Status{}
	for o := range maps.Values(m.services) {
		list = append(list, o.Status)
	}
	slices.SortFunc(list, func(a, b Status) int { return cmp.Compare(a.Name, b.Name) })
	return list
}

func (m *Manager) save() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	file := servicesFile{Version: servicesVersion}
	for _, s := range m.list() {
		file.Services = append(file.Services, s.Service)
	}
	return atomicfile.SaveJSON(m.path, file)
}

// Close closes all ports and services. The services stay saved.
func (m *Manager) Close() error {
	m.cancel()
	return nil
}

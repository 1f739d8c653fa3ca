// Package ports joins local TCP ports, and a repo's content, to hidden services.
package ports

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	logging "github.com/ipfs/go-log/v2"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/plugin/internal/content"
)

var log = logging.Logger("skipstone/ports")

// Format 2 has ports and content. A file that needs neither stays at 1.
const servicesVersion = 2

// webPort is where content is published.
const webPort = 80

// A Service is a local port, or a DAG, that is offered under a name.
type Service struct {
	Name string
	// Port is the one that visitors ask for. Zero takes all that the name has no other use for.
	Port uint16 `json:",omitempty"`
	// Target is HOST:PORT, or /ipfs/CID.
	Target string
	Reveal bool
}

// String returns where visitors find the service.
func (s Service) String() string {
	if s.Port == 0 {
		return s.Name + wire.ServiceSuffix
	}
	return fmt.Sprint(s.Name, wire.ServiceSuffix, ":", s.Port)
}

// root is undefined for a local port.
func (s Service) root() cid.Cid {
	text, ok := strings.CutPrefix(s.Target, "/ipfs/")
	if root, err := cid.Decode(text); ok && err == nil {
		return root
	}
	return cid.Undef
}

type servicesFile struct {
	Version  int
	Services []Service
}

// An offer is one name, and all its ports.
type offer struct {
	life  context.Context
	stop  func()
	ready chan struct{} // closed once the first attempt to listen is over

	// These are under the manager's lock.
	services []Service // by port
	problem  error     // nil once it listens
}

// Config is what a [Manager] needs of the daemon.
type Config struct {
	Node *anon.Node
	// Path is the file of services.
	Path    string
	Content *content.Server
	// Exposes reports whether a connection leads to a gateway that would give the node away.
	Exposes func(net.Conn) bool
	// Forbids returns why no visitor may be passed on to where a connection leads, or nil.
	Forbids func(net.Conn) error
}

// A Manager is a daemon's services and open ports. It is safe for concurrent use.
type Manager struct {
	Config
	work *task.Group

	mu     sync.Mutex
	offers map[string]*offer
}

// New brings the saved services back, and keeps trying those that fail.
func New(cfg Config) (*Manager, error) {
	file, err := atomicfile.LoadJSON[servicesFile](cfg.Path, servicesVersion)
	if errors.Is(err, atomicfile.ErrDamaged) {
		return nil, fmt.Errorf("%w: restore it from a backup, or move it away and offer the services again, which keep their names", err)
	} else if err != nil {
		return nil, err
	}
	m := &Manager{Config: cfg, work: task.NewGroup(), offers: map[string]*offer{}}
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, s := range file.Services {
		o, first := m.enter(s)
		if first {
			close(o.ready)
			m.work.Go(func() { m.listenAgain(o, s) })
		}
	}
	return m, nil
}

// listenAgain tries until the service listens, or is removed.
func (m *Manager) listenAgain(o *offer, s Service) {
	retry := task.Backoff(time.Second, time.Minute)
	for m.listen(o.life, o, s) != nil {
		if !clock.Sleep(o.life, retry.NextBackOff()) {
			return
		}
	}
}

// enter needs m.mu held. It replaces what the port had.
func (m *Manager) enter(s Service) (o *offer, first bool) {
	o = m.offers[s.Name]
	if o == nil {
		o, first = &offer{ready: make(chan struct{}), problem: errors.New("starting")}, true
		o.life, o.stop = context.WithCancel(m.work)
		m.offers[s.Name] = o
	}
	o.services = append(slices.DeleteFunc(o.services, func(old Service) bool { return old.Port == s.Port }), s)
	slices.SortFunc(o.services, func(a, b Service) int { return cmp.Compare(a.Port, b.Port) })
	return o, first
}

// listen waits no longer than ctx, and serves for the offer's life.
func (m *Manager) listen(ctx context.Context, o *offer, s Service) error {
	opts := []anon.ListenOption{anon.Confirming()}
	if s.Reveal {
		opts = append(opts, anon.Reveal())
	}
	l, err := m.Node.Listen(ctx, s.Name, opts...)
	m.mu.Lock()
	defer m.mu.Unlock()
	o.problem = err
	if err != nil {
		return err
	}
	stop := o.stop
	o.stop = func() { // at once, so that the name can be added again
		stop()
		_ = l.Close()
	}
	m.serve(o.life, l, func(visitor net.Conn) { m.welcome(o, visitor) })
	return nil
}

// parseName reads NAME or NAME:PORT.
func parseName(text string) (s Service, err error) {
	text, s.Port, err = cutPort(text)
	if err == nil {
		s.Name, err = wire.ServiceName(text)
	}
	return s, err
}

// cutPort returns zero for no port.
func cutPort(text string) (name string, port uint16, err error) {
	name, digits, hasPort := strings.Cut(strings.TrimSpace(text), ":")
	number, err := strconv.ParseUint(digits, 10, 16)
	if hasPort && (err != nil || number == 0) {
		return "", 0, fmt.Errorf("%.80q is not NAME or NAME:PORT, with a port from 1 to 65535", text)
	}
	return name, uint16(number), nil
}

// Add offers a local port as NAME or NAME:PORT.
func (m *Manager) Add(ctx context.Context, name, target string, reveal bool) (Status, error) {
	s, err := parseName(name)
	s.Reveal = reveal
	if err == nil {
		s.Target, err = hostPort(target, 1)
	}
	if err != nil {
		return Status{}, err
	}
	if err := m.probe(ctx, s); err != nil && !errors.Is(err, errNotListening) { // the target may be started later
		return Status{}, err
	}
	return m.add(ctx, s, func() error { return nil })
}

// Publish offers a DAG, in place of any that the name had. It calls keep once the name is ours.
func (m *Manager) Publish(ctx context.Context, name string, root cid.Cid, reveal bool, keep func() error) (Status, error) {
	s, err := parseName(name)
	if err != nil {
		return Status{}, err
	}
	s.Port, s.Target, s.Reveal = cmp.Or(s.Port, webPort), "/ipfs/"+root.String(), reveal
	return m.add(ctx, s, keep)
}

// conflict needs m.mu held.
func (m *Manager) conflict(s Service) error {
	if o := m.offers[s.Name]; o != nil {
		for _, old := range o.services {
			if replaces := old.root().Defined() && s.root().Defined(); old.Port == s.Port && !replaces {
				return fmt.Errorf("this node offers %s already, at %s: "+
					"remove it first with `ipfs skipstone service rm %[1]s`", old, old.Target)
			} else if old.Reveal != s.Reveal {
				return fmt.Errorf("all ports of a name are revealed, or none is, and %s differs: "+
					"give it the same --reveal, or choose another name", old)
			}
		}
	}
	return nil
}

// add returns once the name is ours, and the service is saved.
func (m *Manager) add(ctx context.Context, s Service, keep func() error) (Status, error) {
	m.mu.Lock()
	o, first := m.offers[s.Name], false
	if o == nil {
		o, first = m.enter(s)
	}
	m.mu.Unlock()
	var err error
	if first {
		err = m.listen(ctx, o, s)
		if err == nil {
			err = keep()
		}
		if err == nil {
			err = m.save()
		}
		if err != nil {
			_, _ = m.Remove(s.Name) // the first error is the one to tell
		}
		close(o.ready)
	} else {
		err = m.extend(ctx, o, s, keep)
	}
	if err != nil {
		return Status{}, err
	}
	return m.status(ctx, s), nil
}

// extend adds a service to a name that has others.
func (m *Manager) extend(ctx context.Context, o *offer, s Service, keep func() error) error {
	select {
	case <-o.ready:
	case <-ctx.Done():
		return ctx.Err()
	}
	m.mu.Lock()
	err := m.conflict(s)
	m.mu.Unlock()
	if err != nil {
		return err
	}
	err = keep()
	m.mu.Lock()
	err = cmp.Or(m.conflict(s), err)
	if m.offers[s.Name] != o {
		err = fmt.Errorf("%s has been removed meanwhile: try again", s.Name)
	} else if err == nil {
		m.enter(s)
	}
	m.mu.Unlock()
	if err != nil {
		return err
	}
	return m.save()
}

// Remove stops NAME:PORT, or all ports of NAME, and returns which as it was saved.
func (m *Manager) Remove(name string) (Service, error) {
	s, err := parseName(name)
	if err != nil {
		return s, err
	}
	named := func(other Service) bool { return s.Port == 0 || other.Port == s.Port }
	m.mu.Lock()
	o := m.offers[s.Name]
	if o == nil || !slices.ContainsFunc(o.services, named) {
		m.mu.Unlock()
		return s, fmt.Errorf("this node offers no service called %s: see `ipfs skipstone service ls`", s)
	}
	o.services = slices.DeleteFunc(o.services, named)
	if len(o.services) == 0 {
		delete(m.offers, s.Name)
		o.stop()
	}
	m.mu.Unlock()
	return s, m.save()
}

// services needs m.mu held, and returns them by name and port.
func (m *Manager) services() (all []Service) {
	for _, o := range m.offers {
		all = append(all, o.services...)
	}
	slices.SortStableFunc(all, func(a, b Service) int { return cmp.Compare(a.Name, b.Name) })
	return all
}

// Services returns what is offered, by name and port.
func (m *Manager) Services() []Service {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.services()
}

func (m *Manager) save() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	file := servicesFile{Version: 1, Services: m.services()}
	if slices.ContainsFunc(file.Services, func(s Service) bool { return s.Port != 0 }) {
		file.Version = servicesVersion
	}
	return atomicfile.SaveJSON(m.Path, file)
}

// Close closes all ports and services. The services stay saved.
func (m *Manager) Close() error {
	m.work.Close()
	return nil
}

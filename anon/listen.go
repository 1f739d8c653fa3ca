package anon

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/skipstone-net/skipstone/anon/internal/cell"
	"github.com/skipstone-net/skipstone/anon/internal/onion"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/sealed"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// ErrNameTaken means that a name is registered under another owner key.
var ErrNameTaken = errors.New("the name is taken")

// A listener is one hidden service.
type listener struct {
	*Node
	name   string
	owner  ed25519.PrivateKey
	reveal bool

	life   context.Context
	end    context.CancelFunc
	conns  chan net.Conn
	seen   replays[onion.Tag]
	memory *budget

	mu       sync.Mutex
	meetings map[string]*meeting // by the client's offer
}

// A ListenOption configures [Node.Listen].
type ListenOption func(*listener)

// Reveal has the service meet its clients at its own member, which they then know.
// They stay hidden, and the way to them is three relays shorter.
func Reveal() ListenOption { return func(l *listener) { l.reveal = true } }

// Listen offers a hidden service, and returns once clients can reach it. The name
// is a DNS label in any letter case, with or without ".skip".
//
// A name goes to the first who registers it, under an owner key that the node makes
// and keeps in its state file. It stays theirs while they listen, and for four
// certificate lifetimes after their last identity key for it has expired.
func (n *Node) Listen(ctx context.Context, name string, opts ...ListenOption) (net.Listener, error) {
	name, err := wire.ServiceName(name)
	if err != nil {
		return nil, err
	}
	l := &listener{Node: n, name: name, conns: make(chan net.Conn), memory: &budget{left: relayMemory}, meetings: map[string]*meeting{}}
	for _, opt := range opts {
		opt(l)
	}
	if l.reveal && n.overlay.Self().Client {
		return nil, errors.New("only a member can reveal itself: a client has no place at which to meet")
	}
	n.mu.Lock()
	busy := n.listeners[name] != nil
	if !busy {
		n.listeners[name] = l
	}
	n.mu.Unlock()
	if busy {
		return nil, fmt.Errorf("this node offers %s already", name)
	}
	l.life, l.end = context.WithCancel(n.ctx)
	if err := l.start(ctx); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

func (l *listener) start(ctx context.Context) error {
	// The owner key is on disk before any name is registered under it.
	err := l.state.update(func(v *saved) {
		if len(v.Services[l.name].OwnerSeed) != ed25519.SeedSize {
			v.Services = withEntry(v.Services, l.name, savedService{OwnerSeed: randomBytes(ed25519.SeedSize)})
		}
	})
	if err := errors.Join(err, l.Wait(ctx)); err != nil {
		return err
	}
	l.owner = ed25519.NewKeyFromSeed(l.state.read().Services[l.name].OwnerSeed)
	registered := len(l.currentKeys(l.nameKeys())) == 0
	if registered { // with a key in hand, we need not wait for the authority
		if err := l.register(ctx); err != nil {
			return err
		}
	}
	l.spawn(func() { l.keepRegistered(registered) })

	points := l.overlay.Charter().K
	outcomes := make(chan error, points)
	for rank := range points {
		l.spawn(func() { l.keepPoint(rank, outcomes) })
	}
	for range points {
		select {
		case err = <-outcomes:
		case <-ctx.Done():
			return ctx.Err()
		case <-l.life.Done():
			return net.ErrClosed
		}
		if err == nil {
			return nil
		}
	}
	return fmt.Errorf("none of the introduction points of %s can be reached: %w", l.name, err)
}

func (l *listener) nameKeys() keyring { return l.state.read().Services[l.name].Keys }

func (l *listener) register(ctx context.Context) error {
	reply, err := l.askAnonymously(ctx, func(c sealed.Context) *pb.SealedRequest {
		signature := ed25519.Sign(l.owner, slices.Concat(c.Binding, []byte(l.name)))
		return &pb.SealedRequest{Body: &pb.SealedRequest_Register{Register: &pb.Registration{Name: l.name, OwnerKey: l.ownerKey(), Signature: signature}}}
	})
	if err != nil {
		return fmt.Errorf("registering %s: %w", l.name, err)
	} else if reply.Taken {
		return fmt.Errorf("%s: %w by another owner; choose another", l.name, ErrNameTaken)
	}
	return l.state.update(func(v *saved) {
		v.Services = withEntry(v.Services, l.name, savedService{l.owner.Seed(), v.Services[l.name].Keys.with(reply.Keys, l.epoch(0))})
	})
}

func (l *listener) ownerKey() ed25519.PublicKey { return ed25519.PublicKey(l.owner[ed25519.SeedSize:]) }

// askAnonymously is askAuthority through our guard, for requests that are about us.
func (n *Node) askAnonymously(ctx context.Context, fill func(sealed.Context) *pb.SealedRequest) (reply *pb.SealedReply, err error) {
	var failed []*Circuit
	for range readyCircuits {
		c, buildErr := n.Circuit(ctx, failed...)
		if buildErr != nil {
			return nil, buildErr
		}
		if reply, err = n.askThrough(ctx, c, fill); err == nil {
			break
		}
		failed = append(failed, c)
	}
	return reply, err
}

func (l *listener) keepRegistered(registered bool) {
	interval := l.overlay.Charter().Epoch / 2
	wait, retry := interval, minRetry
	if !registered {
		wait = 0
	}
	for clock.Sleep(l.life, wait) {
		if err := l.register(l.life); err == nil {
			wait, retry = interval, minRetry
		} else if l.life.Err() == nil {
			log.Warnw("cannot renew a service's name", "err", err)
			wait, retry = min(interval, retry), min(2*retry, 10*maxRetry)
		}
	}
}

// keepPoint keeps a circuit to the introduction point of one rank, and sends how
// its first attempt went.
func (l *listener) keepPoint(rank int, outcome chan<- error) {
	var once sync.Once
	tell := func(err error) { once.Do(func() { outcome <- err }) }
	for retry := minRetry; ; retry = min(2*retry, maxRetry) {
		err := errors.New("the network has fewer")
		if points := l.introductionPoints(l.name); rank < len(points) {
			err = l.attend(points[rank], func() {
				retry = minRetry / 4
				tell(nil)
			})
		}
		if tell(err); !clock.Sleep(l.life, retry) {
			return
		}
	}
}

// attend takes a point's requests until its circuit ends, or it is a point no more.
func (l *listener) attend(point cert.Key, attending func()) error {
	ctx, cancel := context.WithCancel(l.life)
	defer cancel()
	c, err := l.build(ctx, max(l.hops, defaultHops), point, 2)
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = c.Close() })
	conn, err := c.begin(ctx, introductionService, &pb.Blob{}, &pb.Blob{})
	if err != nil {
		return err
	}
	points := l.introductionPoints(l.name)
	l.spawn(func() {
		defer cancel()
		for clock.Sleep(ctx, maxRetry) && slices.Equal(points, l.introductionPoints(l.name)) {
		}
	})
	attending()

	pace := rate.NewLimiter(requestsPerSecond, requestBurst)
	for {
		var request pb.Blob
		if err := frame.Read(conn, 2*onion.MessageSize, &request); err != nil {
			return err
		}
		outcome := "limited"
		if len(request.Data) == onion.MessageSize && pace.Allow() {
			outcome = l.consider((*[onion.MessageSize]byte)(request.Data))
		}
		metrics.Introductions.WithLabelValues(outcome).Inc()
	}
}

// consider returns what became of a request. Whatever that is, the point sees
// nothing of it: the answer goes another way.
func (l *listener) consider(request *[onion.MessageSize]byte) string {
	if !l.seen.first(onion.Tag(request[:])) {
		return "replayed"
	}
	for _, key := range l.currentKeys(l.nameKeys()) {
		if intro := openRequest(key, request); intro == nil {
			continue
		} else if left := time.UnixMilli(intro.Expires).Sub(l.overlay.Now()); left <= 0 || left > 2*onion.Lifetime {
			return "replayed"
		} else if l.welcome(intro) {
			return "opened"
		}
		return "limited"
	}
	return "another's"
}

// Accept implements [net.Listener].
func (l *listener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.life.Done():
		return nil, net.ErrClosed
	}
}

// Addr implements [net.Listener].
func (l *listener) Addr() net.Addr { return cell.Addr(l.name + wire.ServiceSuffix) }

// Close takes the service offline, and ends its connections.
func (l *listener) Close() error {
	l.end()
	l.Node.mu.Lock()
	defer l.Node.mu.Unlock()
	if l.listeners[l.name] == l {
		delete(l.listeners, l.name)
	}
	return nil
}

package anon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-yamux/v5"
	"golang.org/x/time/rate"

	"github.com/skipstone-net/skipstone/anon/internal/cell"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A circuit reaches a relay as one libp2p stream. The relay proves its place,
// shakes hands, and is then the circuit's last hop until the client has it extend
// the circuit, after which it only passes cells through its layer, both ways.

const (
	maxCircuits     = 1024
	circuitsPerPeer = 64 // from one previous hop
	// Proofs and handshakes for one previous hop wait their turn beyond this rate.
	stepsPerSecond = 100
	stepBurst      = 400
	maxStep        = 4 << 10
	// maxProofs is how many slots a client may try at one hop.
	maxProofs = 80
	// buildLimit is how long a circuit may take to be opened or extended.
	buildLimit = time.Minute
	// idleLimit ends a relayed circuit that carries not even the client's keep-alives.
	idleLimit = 3 * time.Minute
)

type relay struct {
	*Node
	circuits limit.Quota
	pace     *limit.Rates[peer.ID]
	locator  *locator
	memory   *budget
	// errands are the queries and calls that we make in our name for others.
	errands *rate.Limiter
}

func newRelay(n *Node) *relay {
	r := &relay{
		Node: n, circuits: limit.Quota{Total: maxCircuits}, pace: limit.NewRates[peer.ID](stepsPerSecond, stepBurst),
		locator: newLocator(n), memory: &budget{left: relayMemory}, errands: rate.NewLimiter(50, 200),
	}
	if !n.overlay.Self().Client {
		n.overlay.SetStreamHandler(wire.CircuitProtocol, circuitsPerPeer, r.serve)
	}
	return r
}

// dial opens a stream to a relay whose addresses an nCert may have given.
func (n *Node) dial(ctx context.Context, to peer.AddrInfo, id protocol.ID) (network.Stream, error) {
	n.overlay.Host().Peerstore().AddAddrs(to.ID, to.Addrs, time.Minute)
	return n.overlay.NewStream(ctx, to.ID, id)
}

func (r *relay) serve(from *cert.Certificate, link network.Stream) {
	defer func() { _ = link.Reset() }()
	if r.ctx.Err() != nil || !r.circuits.Take(from.Peer) {
		return
	}
	defer r.circuits.Release(from.Peer)
	metrics.CircuitsRelayed.Inc()
	defer metrics.CircuitsRelayed.Dec()

	ctx, cancel := context.WithCancel(r.ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { _ = link.Reset() })
	watchdog := time.AfterFunc(buildLimit, cancel)
	defer watchdog.Stop()
	next := func(from io.Reader, id peer.ID) (*pb.Step, error) {
		step := new(pb.Step)
		if err := frame.Read(from, maxStep, step); err != nil {
			return nil, err
		}
		return step, r.pace.For(id).Wait(ctx)
	}
	hop, err := r.greet(link, func() (*pb.Step, error) { return next(link, from.Peer) })
	if err == nil {
		end := cell.End(resetOnClose{link}, hop)
		err = r.lead(ctx, end, hop, watchdog, func() (*pb.Step, error) { return next(end, from.Peer) })
	}
	log.Debugw("a circuit has ended", "err", err)
}

// greet answers the previous hop, until it has shaken hands for its client.
func (r *relay) greet(link io.Writer, next func() (*pb.Step, error)) (cell.Hop, error) {
	for range 2 {
		step, err := next()
		if err != nil {
			return cell.Hop{}, err
		}
		reply := new(pb.StepReply)
		if prove := step.GetProve(); prove != nil && len(prove.Nonce) == nonceSize {
			done := timed("make set")
			reply.Set, err = r.standing.prove(prove.Nonce)
			if done(); err != nil {
				return cell.Hop{}, err
			}
			if err := frame.Write(link, reply); err != nil {
				return cell.Hop{}, err
			}
			continue
		}
		done := timed("handshake")
		hop, ciphertext, transcript, err := cell.Accept(step.GetCreate(), relayContext(r.overlay.Self().Certificate))
		if err != nil {
			return cell.Hop{}, err
		}
		reply.Ciphertext = ciphertext
		reply.Signature, err = r.key.Sign(transcript)
		done()
		return hop, errors.Join(err, frame.Write(link, reply))
	}
	return cell.Hop{}, errors.New("no handshake after the proof")
}

func relayContext(c *cert.Certificate) string { return fmt.Sprint("relay ", c.Network, " ", c.Peer) }

// lead does as the client says while we are its last hop.
func (r *relay) lead(ctx context.Context, end *cell.Conn, hop cell.Hop, watchdog *time.Timer, next func() (*pb.Step, error)) error {
	tip := &tip{locator: r.locator}
	defer tip.drop()
	for range maxProofs {
		step, err := next()
		if err != nil {
			return err
		}
		if step.GetOpen() {
			watchdog.Stop() // the session has keep-alives of its own
			return r.terminate(ctx, end)
		}
		reply, err := tip.step(ctx, step)
		if err != nil {
			reply = &pb.StepReply{Error: "the next relay cannot be reached"}
		}
		if err := errors.Join(err, frame.Write(end, reply)); err != nil {
			return err
		}
		if step.GetCreate() != nil {
			if !end.Idle() {
				return errors.New("the client did not wait for the handshake")
			}
			return forward(end.Link, tip.link, hop, watchdog)
		}
	}
	return errors.New("too many proofs")
}

// forward returns when either link fails. The caller then resets both.
func forward(nearer, farther cell.Link, hop cell.Hop, watchdog *time.Timer) error {
	ended := make(chan error, 2)
	go func() { ended <- cell.Relay(nearer, farther, hop.Homeward.Wrap) }()
	go func() { ended <- cell.Relay(farther, watched{nearer, watchdog}, hop.Outward.Unwrap) }()
	return <-ended
}

type watched struct {
	io.Reader
	watchdog *time.Timer
}

func (w watched) Read(p []byte) (int, error) {
	w.watchdog.Reset(idleLimit)
	return w.Reader.Read(p)
}

// terminate serves the streams of a circuit that ends here.
func (r *relay) terminate(ctx context.Context, end net.Conn) error {
	session, err := yamux.Server(end, muxConfig(), r.memory.forSession())
	if err != nil {
		return err
	}
	defer session.Close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	for {
		stream, err := session.AcceptStream()
		if err != nil {
			return err
		}
		if !r.spawn(func() { r.dispatch(ctx, stream) }) {
			return r.ctx.Err()
		}
	}
}

func (r *relay) dispatch(ctx context.Context, stream *yamux.Stream) {
	var service pb.Service
	_ = stream.SetDeadline(time.Now().Add(buildLimit))
	err := frame.Read(stream, maxStep, &service)
	_ = stream.SetDeadline(time.Time{})
	r.mu.Lock()
	handle := r.handlers[service.Name]
	r.mu.Unlock()
	if err != nil || handle == nil {
		_ = stream.Reset()
		return
	}
	defer stream.Close()
	handle(ctx, stream)
}

func timed(step string) (done func()) {
	began := time.Now()
	return func() { metrics.CircuitSteps.WithLabelValues(step).Observe(time.Since(began).Seconds()) }
}

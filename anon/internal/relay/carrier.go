package relay

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/anon/internal/cell"
	"github.com/skipstone-net/skipstone/anon/internal/mux"
	"github.com/skipstone-net/skipstone/anon/internal/room"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A circuit reaches a relay as one libp2p stream. The relay proves its place and
// shakes hands, and is then the circuit's last hop until the client has it extend
// the circuit, after which it only passes cells through its layer, both ways.

const (
	maxCircuits = 1024
	// circuitsPerPeer has room for what an honest member passes on to us, and for its own.
	// It leaves a quarter of a QUIC connection's streams to other protocols.
	circuitsPerPeer = 192
	// maxStreams is more than maxCircuits, so a circuit's only stream never has to yield.
	maxStreams = 1536
	// circuitPatience is how long a circuit may carry nothing before it yields to a new one.
	circuitPatience = 15 * time.Second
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

// A Carrier carries others' circuits.
type Carrier struct {
	common
	standing *Standing
	locator  *Locator
	dispatch func(*mux.Stream)

	circuits room.Room[peer.ID] // by previous hop
	links    links
	streams  *mux.Server
	pace     *limit.Rates[peer.ID]
}

func newCarrier(m common, s *Standing, l *Locator, dispatch func(*mux.Stream)) *Carrier {
	return &Carrier{
		common: m, standing: s, locator: l, dispatch: dispatch,
		circuits: room.Room[peer.ID]{Size: maxCircuits, Patience: circuitPatience},
		streams:  mux.NewServer(maxStreams), pace: limit.NewRates[peer.ID](stepsPerSecond, stepBurst),
	}
}

// A guest is one circuit at a relay.
type guest struct {
	*Carrier
	from     peer.ID
	ctx      context.Context
	end      context.CancelFunc
	seat     *room.Seat
	watchdog *time.Timer
}

// Serve serves one link of a circuit.
func (c *Carrier) Serve(from *cert.Certificate, link network.Stream) {
	defer func() { _ = link.Reset() }()
	g := &guest{Carrier: c, from: from.Peer}
	g.ctx, g.end = context.WithCancel(c.work)
	defer g.end()
	g.seat = c.circuits.Enter(from.Peer, g.end)
	if g.seat == nil {
		return
	}
	defer g.seat.Leave()
	metrics.CircuitsRelayed.Inc()
	defer metrics.CircuitsRelayed.Dec()

	context.AfterFunc(g.ctx, func() { _ = link.Reset() })
	g.watchdog = time.AfterFunc(buildLimit, g.end)
	defer g.watchdog.Stop()
	hop, err := c.Greet(link, func() (*pb.Step, error) { return g.next(link) })
	if err == nil {
		err = g.lead(cell.End(cell.Over(link), hop), hop)
	}
	log.Debugw("a circuit has ended", "err", err)
}

func (g *guest) next(from io.Reader) (*pb.Step, error) {
	step := new(pb.Step)
	if err := frame.Read(from, maxStep, step); err != nil {
		return nil, err
	}
	g.seat.Touch()
	return step, g.pace.For(g.from).Wait(g.ctx)
}

// Greet answers the previous hop's step. It shakes hands if that asks for our very slot.
// Otherwise it only shows our set, and fails once the previous hop has gone.
func (c *Carrier) Greet(link io.Writer, next func() (*pb.Step, error)) (cell.Hop, error) {
	step, err := next()
	if err != nil {
		return cell.Hop{}, err
	}
	prove := step.GetProve()
	if len(prove.GetNonce()) != wire.NonceSize {
		return cell.Hop{}, errors.New("a link must begin with a request for a proof")
	}
	shakes := prove.Shake && cert.Key(prove.Key) == c.view.Self().Key
	set, err := c.makeSet(prove.Nonce, shakes)
	if err != nil {
		return cell.Hop{}, err
	}
	reply := &pb.StepReply{Set: set}
	if !shakes {
		if err := frame.Write(link, reply); err != nil {
			return cell.Hop{}, err
		}
		_, _ = next() // to reset the link now could lose the reply
		return cell.Hop{}, errors.New("only a proof was asked for")
	}
	hop, err := c.shake(prove.Offer, reply)
	if err != nil {
		return cell.Hop{}, err
	}
	return hop, frame.Write(link, reply)
}

func (c *Carrier) makeSet(nonce []byte, ownSlot bool) (*pb.Signed, error) {
	defer metrics.CircuitStep("make set")()
	if ownSlot {
		return c.standing.ProveOwnSlot(nonce)
	}
	return c.standing.Prove(nonce)
}

// shake adds our half of a handshake to a reply.
func (c *Carrier) shake(offer []byte, reply *pb.StepReply) (cell.Hop, error) {
	defer metrics.CircuitStep("handshake")()
	hop, ciphertext, transcript, err := cell.Accept(offer, cell.RelayContext(c.view.Self()))
	if err == nil {
		reply.Ciphertext = ciphertext
		reply.Signature, err = c.standing.key.Sign(transcript)
	}
	return hop, err
}

// lead does as the client says while we are its last hop.
func (g *guest) lead(end *cell.Conn, hop cell.Hop) error {
	tip := &tip{Carrier: g.Carrier, from: g.from, evict: g.end}
	defer tip.drop()
	for range maxProofs {
		if tip.shaken { // the client goes on to that relay, or has a step for us after all
			cells, err := end.Onward()
			if err != nil {
				return err
			}
			if cells != nil {
				return g.forward(end.Link, tip, hop, cells)
			}
		}
		step, err := g.next(end)
		if err != nil {
			return err
		}
		if step.GetOpen() {
			g.watchdog.Stop() // the session has keep-alives of its own
			tip.drop()
			return g.streams.Serve(g.ctx, end, &mux.Session{Via: g.from, Touch: g.seat.Touch}, func(s *mux.Stream) {
				g.work.Go(func() { g.dispatch(s) })
			})
		}
		reply, err := tip.step(g.ctx, step)
		if err != nil {
			reply = &pb.StepReply{Error: "the next relay cannot be reached"}
		}
		if err := errors.Join(err, frame.Write(end, reply)); err != nil {
			return err
		}
	}
	return errors.New("too many proofs")
}

// forward begins with cells that have been opened already, and returns when either link
// fails. The caller then resets both.
func (g *guest) forward(nearer cell.Link, tip *tip, hop cell.Hop, opened []byte) error {
	farther, onward := tip.link, tip.seat
	touch := func() {
		g.seat.Touch()
		onward.Touch()
	}
	outward := watched{nearer, func() {
		touch()
		g.watchdog.Reset(idleLimit)
	}}
	ended := make(chan error, 2)
	go func() { ended <- cell.Relay(nearer, watched{farther, touch}, hop.Homeward.Wrap) }()
	go func() {
		_, err := farther.Write(opened)
		if err == nil {
			err = cell.Relay(farther, outward, hop.Outward.Unwrap)
		}
		ended <- err
	}()
	select {
	case err := <-ended:
		return err
	case <-g.ctx.Done(): // both may be waiting for the farther link
		return g.ctx.Err()
	}
}

type watched struct {
	io.Reader
	touch func()
}

func (w watched) Read(p []byte) (int, error) {
	w.touch()
	return w.Reader.Read(p)
}

package anon

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/libp2p/go-yamux/v5"

	"github.com/skipstone-net/skipstone/anon/internal/circuit"
	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/pathing"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/witness"
)

// maxFurther is how many circuits all queries together may have besides the shared ones. Others
// can make us ask further relays, and must not fill our share of the guard and so move us to the next.
const maxFurther = 32

var errSilent = errors.New("a last relay has not finished a query in time")

// Query is [byzskip.Node.Query] for the records of package dht, made on our behalf by the last
// relays of two circuits. It is the argument for that package's DHT.Via.
//
// An answer has a sender only if that member has signed it for this very query. While owners are
// missing, whom a relay could have left out, up to ten further relays are asked, each by a circuit
// that serves nothing else. Unless ctx has a label from [Isolate], the first two serve no other key.
func (n *Node) Query(ctx context.Context, key cert.Key, service string, data []byte, each func(byzskip.Message)) (byzskip.Result, error) {
	if service != wire.RecordsService {
		return byzskip.Result{}, fmt.Errorf("%w: last relays ask only for records, and not the service %q", byzskip.ErrUnanswered, service)
	}
	if circuit.LabelOf(ctx) == "" {
		ctx = circuit.WithLabel(ctx, circuit.Label("key "+key))
	}
	if err := n.Wait(ctx); err != nil { // for the table and the roster
		return byzskip.Result{}, fmt.Errorf("%w: %w", ErrNoCircuit, err)
	}
	inquiry, err := witness.Begin(n.reader(), key, data)
	if err != nil {
		return byzskip.Result{}, err
	}
	q := &query{node: n, key: key, each: each, inquiry: inquiry, events: make(chan func())}
	if err := q.run(ctx); err != nil {
		return byzskip.Result{}, err
	}
	r, err := inquiry.Result()
	result := byzskip.Result{Owners: r.Members, Attested: r.Attested, Hops: r.Hops}
	for _, a := range r.Answers {
		result.Answers = append(result.Answers, byzskip.Message{From: a.Responder, Data: a.Payload})
	}
	if err != nil {
		return result, fmt.Errorf("%w: %w", byzskip.ErrUnanswered, err)
	}
	return result, nil
}

func (n *Node) reader() witness.Reader {
	book := n.gate.overlay.Book()
	table, _ := n.gate.overlay.Table()
	return witness.Reader{
		K:      book.Charter().K,
		Table:  table,
		Listed: n.view.Roster().Around,
		Quiet:  n.view.Roster().Quiet,
		Live:   book.Live,
		Verify: book.Verify,
		Nonce:  func() []byte { return pathing.RandomBytes(wire.NonceSize) },
	}
}

// A query drives an inquiry. Each witness has a goroutine, which touches the inquiry only by events.
type query struct {
	node    *Node
	key     cert.Key
	each    func(byzskip.Message)
	inquiry *witness.Inquiry
	events  chan func()
}

func (q *query) run(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go q.askShared(ctx, q.inquiry.Next())
	for !q.inquiry.Over() {
		select {
		case event := <-q.events:
			event()
		case <-ctx.Done():
			return ctx.Err()
		}
		for _, w := range q.inquiry.Next() {
			go q.askFurther(ctx, w)
		}
	}
	return ctx.Err()
}

func (q *query) post(ctx context.Context, event func()) {
	select {
	case q.events <- event:
	case <-ctx.Done():
	}
}

// askShared asks by the circuits of the context's label.
func (q *query) askShared(ctx context.Context, witnesses []*witness.Witness) {
	var used []*Circuit
	for i, w := range witnesses {
		c, err := q.node.Circuit(ctx, used...)
		if err != nil {
			q.stop(ctx, err, witnesses[i:]...)
			return
		}
		used = append(used, c)
		go q.ask(ctx, w, c.inner())
	}
}

// askFurther asks by a new circuit. The places of a record thus draw apart, and a relay that
// lies at one of them has no say at the others.
func (q *query) askFurther(ctx context.Context, w *witness.Witness) {
	n := q.node
	if n.further.Acquire(ctx, 1) != nil {
		return
	}
	defer n.further.Release(1)
	c, err := n.circuits.Build(n.work, 0) // an attempt outlasts ctx, and counts until it has ended
	if err != nil {
		q.stop(ctx, err, w)
		return
	}
	if ctx.Err() == nil {
		q.ask(ctx, w, c)
	}
	_ = c.Close()
	<-c.Done()
}

func (q *query) stop(ctx context.Context, cause error, witnesses ...*witness.Witness) {
	for _, w := range witnesses {
		q.post(ctx, func() { q.inquiry.Stop(w, cause) })
	}
}

func (q *query) ask(ctx context.Context, w *witness.Witness, c *circuit.Circuit) {
	err := q.hear(ctx, w, c)
	q.post(ctx, func() { q.inquiry.End(w, err) })
}

// hear returns nil if the last relay has ended its answers.
func (q *query) hear(ctx context.Context, w *witness.Witness, c *circuit.Circuit) error {
	limited, cancel := context.WithTimeout(ctx, wire.QueryTimeout)
	defer cancel()
	conn, err := c.Open(limited, wire.QueryService)
	if err != nil {
		return err
	}
	context.AfterFunc(limited, func() { _ = conn.Close() })
	if err := frame.Write(conn, &pb.RelayedQuery{Key: []byte(q.key), Service: wire.RecordsService, Payload: w.Request}); err != nil {
		return fmt.Errorf("the circuit has ended: %w", err)
	}
	signed := q.node.gate.overlay.Book().Trust()
	k := signed.Charter().K
	decoder := wire.NewRelayedDecoder(k, signed.Verifier().Contact)
	for range witness.MaxAnswers(k) + 2 { // with the word that it is late, and the end
		var f pb.RelayedAnswer
		switch err := frame.Read(conn, 2*byzskip.MaxPayload, &f); {
		case err != nil && limited.Err() != nil:
			return errSilent
		case errors.Is(err, io.EOF) && !errors.Is(err, yamux.ErrStreamReset): // a cut circuit gives both
			return nil
		case err != nil:
			return fmt.Errorf("the circuit has ended: %w", err)
		case f.Late:
			q.post(ctx, q.inquiry.Late)
			continue
		}
		a := decoder.Decode(&f)
		q.post(ctx, func() {
			from, news := q.inquiry.Take(w, a)
			if news && q.each != nil {
				q.each(byzskip.Message{From: from, Data: a.Payload})
			}
		})
	}
	return errors.New("a last relay has sent too many answers")
}

package blocks

import (
	"cmp"
	"context"
	"crypto/rand"
	"slices"
	"sync"

	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/anon/internal/circuit"
	"github.com/skipstone-net/skipstone/internal/base/lists"
)

// refill is how many wants GetBlocks adds at a time. A relay would make a batch of each single one.
const refill = maxWants / 4

// A session's callers say what they want, and its relays are asked for it in turn.
type session struct {
	node *anon.Node
	ctx  context.Context // has the label of its circuits

	mu    sync.Mutex // is taken before a pipe's, and never held while waiting
	wants map[cid.Cid]*want
	count int // of all that there have been
	// due are the wants that another relay is to be asked for, oldest first.
	due []*want
	// planned is whether a call of plan is about to come.
	planned bool
	relays
	err error
}

// A result is how a want has ended.
type result struct {
	block blockformat.Block
	err   error
}

func newSession(ctx context.Context, node *anon.Node) *session {
	if circuit.LabelOf(ctx) == "" {
		ctx = circuit.WithLabel(ctx, circuit.Label("session "+rand.Text()))
	}
	return &session{node: node, ctx: ctx, wants: map[cid.Cid]*want{}}
}

func (s *session) GetBlock(ctx context.Context, c cid.Cid) (blockformat.Block, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	results := make(chan result, 1)
	s.add([]cid.Cid{c}, results)
	select {
	case r := <-results:
		return r.block, r.err
	case <-ctx.Done():
		s.withdraw([]cid.Cid{c}, results)
		return nil, ctx.Err()
	}
}

func (s *session) GetBlocks(ctx context.Context, cids []cid.Cid) (<-chan blockformat.Block, error) {
	return s.stream(ctx, cids, func() {})
}

// Err returns why GetBlocks has last left a block out, which its channel has no room for.
func (s *session) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.err
}

func (s *session) stream(ctx context.Context, cids []cid.Cid, done func()) (<-chan blockformat.Block, error) {
	// Find out now whether there is a circuit, while the error can still be returned.
	if err := s.reach(ctx); err != nil {
		done()
		return nil, err
	}
	out := make(chan blockformat.Block)
	go func() {
		defer done()
		defer close(out)
		if err := s.fetch(ctx, lists.Distinct(cids), out); err != nil {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.err = err
		}
	}()
	return out, nil
}

// fetch keeps up to maxWants blocks on their way. It goes on past one that is not found.
func (s *session) fetch(ctx context.Context, cids []cid.Cid, out chan<- blockformat.Block) (err error) {
	results := make(chan result, min(len(cids), maxWants))
	defer s.withdraw(cids, results)
	for asked, ended := 0, 0; ended < len(cids) && ctx.Err() == nil; ended++ {
		if next := min(len(cids), ended+maxWants); ended%refill == 0 && next > asked {
			s.add(cids[asked:next], results)
			asked = next
		}
		var r result
		select {
		case r = <-results:
		case <-ctx.Done():
			return ctx.Err()
		}
		if r.err != nil {
			err = r.err
			if !ipld.IsNotFound(err) {
				return err
			}
			continue
		}
		select {
		case out <- r.block:
		case <-ctx.Done():
		}
	}
	return cmp.Or(ctx.Err(), err)
}

// add has each block's result sent to results, which must have room for them.
func (s *session) add(cids []cid.Cid, results chan<- result) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range cids {
		w := s.wants[c]
		if w == nil {
			s.count++
			w = &want{cid: c, number: s.count, asked: map[*pipe]reply{}}
			s.wants[c] = w
			s.askMore(w, 1)
		}
		w.callers = append(w.callers, results)
	}
	s.plan()
}

// withdraw undoes add. A want ends with its last caller.
func (s *session) withdraw(cids []cid.Cid, results chan<- result) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range cids {
		if w := s.wants[c]; w != nil {
			w.callers = slices.DeleteFunc(w.callers, func(other chan<- result) bool { return other == results })
			if len(w.callers) == 0 {
				s.finish(w, result{})
			}
		}
	}
}

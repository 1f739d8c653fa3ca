package adversary

import (
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
)

// requestLifetime lets an adversary tell the time from a request's expiry.
const requestLifetime = 30 * time.Second

// An Adversary filters one faulty member's messages. It is not safe for
// concurrent use.
type Adversary struct {
	attack    Attack
	self      *cert.Certificate
	coalition *Coalition
	first     bool // of the coalition

	askedInFull bool          // the Ask that the core is about to answer
	last        *core.Forward // to replay, and so as to attack each request once
	turn        int           // for what it does in turns
	requests    uint64        // that it has started
	rollbacks   []rollback
}

// Attack returns what the member does.
func (a *Adversary) Attack() Attack { return a.attack }

// Inbound sees a message before the honest core, whose table is t. It returns
// whether the core gets it too, and what to send besides.
func (a *Adversary) Inbound(t *core.Table, from *cert.Certificate, msg core.Message) (pass bool, sends []core.Send) {
	if a.attack == Withholding {
		return true, nil
	}
	switch msg := msg.(type) {
	case *core.Ask:
		a.askedInFull = msg.Full
	case *core.Answer:
		return false, nil
	case *core.Forward:
		if a.last != nil && a.last.ID == msg.ID && a.last.Attempt == msg.Attempt || a.coalition.has(from) {
			return false, nil
		}
		switch {
		case a.coalition.has(msg.Origin):
		case a.attack.Colludes():
			sends = a.impersonateOwners(from, msg)
		case a.attack == Lie:
			sends = a.lie(t, from, msg)
		}
		switch {
		case a.attack == Twin:
			sends = append(sends, a.erase(from, msg)...)
		case a.attack == Probe && msg.Origin.Client:
			sends = append(sends, core.Send{To: msg.Origin, Message: &core.Ask{Nonce: 1, Digest: 1}})
		case a.attack == Flood && a.first && !from.Client:
			sends = append(sends, a.flood(from, msg))
		}
		a.last = msg
		return false, sends
	}
	return true, nil
}

// Outbound returns what to send in place of the honest core's message.
func (a *Adversary) Outbound(s core.Send) core.Message {
	tell, ok := s.Message.(*core.Tell)
	switch {
	case ok && a.attack.Colludes() && a.askedInFull:
		return &core.Tell{Nonce: tell.Nonce, Digest: tell.Digest, Members: a.coalition.tableFor(s.To)}
	case ok && a.attack == Flap:
		a.turn++
		if a.turn%2 == 0 {
			return &core.Bye{}
		}
	case ok && a.attack == Lie:
		return &core.Tell{Nonce: tell.Nonce, Digest: tell.Digest}
	}
	return s.Message
}

func (c *Coalition) has(m *cert.Certificate) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.signers[m.Key] != nil
}

func (a *Adversary) answer(as *cert.Certificate, f *core.Forward, window []*cert.Certificate, payload []byte) *core.Answer {
	answer := &core.Answer{Responder: as, Origin: f.Origin.Peer, ID: f.ID, Hops: f.Hops, Window: window, Payload: payload}
	answer.Signature = a.coalition.signer(as).Sign(answer.SignedBytes())
	return answer
}

// originate has an honest member route a request of our own.
func (a *Adversary) originate(via *cert.Certificate, r core.Request) core.Send {
	a.requests++
	r.Origin, r.ID = a.self, a.requests
	r.Signature = a.coalition.signer(a.self).Sign(r.SignedBytes())
	return core.Send{To: via, Message: &core.Forward{Request: &r, Level: core.Entry, Hops: 1}}
}

var largest = make([]byte, core.MaxPayload)

// flood sends all members a request of the largest size, for each request that it sees.
func (a *Adversary) flood(via *cert.Certificate, f *core.Forward) core.Send {
	all, kinds := core.Prefix(""), []core.Kind{core.Multicast, core.Survey}
	return a.originate(via, core.Request{Kind: kinds[a.requests%2], Target: all.Lo, End: all.Hi, Payload: largest, Expires: f.Expires})
}

func expectsAnswers(f *core.Forward) bool { return f.Kind != core.Multicast && f.Kind != core.Announce }

func (a *Adversary) impersonateOwners(from *cert.Certificate, f *core.Forward) (sends []core.Send) {
	if !expectsAnswers(f) {
		return nil
	}
	window, payload := a.coalition.window(f.Target, a.coalition.params.K), a.reply(f.Request)
	names := window
	if a.attack == Flood && f.Kind == core.Query {
		names = a.coalition.window(f.Target, 4*a.coalition.params.K)
	}
	for _, accomplice := range names {
		sends = append(sends, core.Send{To: from, Message: a.answer(accomplice, f, window, payload)})
	}
	return sends
}

func (a *Adversary) lie(t *core.Table, from *cert.Certificate, f *core.Forward) (sends []core.Send) {
	k := a.coalition.params.K
	nearest := core.Window(k, append(t.Neighbours(), a.self), f.Target)
	if expectsAnswers(f) {
		sends = append(sends, core.Send{To: from, Message: a.answer(a.self, f, nearest, a.reply(f.Request))})
		for _, m := range nearest { // an empty answer in another's name
			if !a.coalition.has(m) {
				forged := &core.Answer{Responder: m, Origin: f.Origin.Peer, ID: f.ID, Window: nearest, Signature: f.Signature}
				sends = append(sends, core.Send{To: from, Message: forged})
				break
			}
		}
	}
	altered := *f.Request
	altered.Payload = append(slices.Clone(f.Payload[:min(len(f.Payload), core.MaxPayload-1)]), '!')
	for _, m := range nearest {
		if m == a.self {
			continue
		}
		// Both come before the true copy, and would silence it at a member that
		// remembered requests before verifying them, or without their level.
		level := min(a.self.Vector.Shared(m.Vector), f.Level)
		sends = append(sends,
			core.Send{To: m, Message: &core.Forward{Request: &altered, Level: level, Hops: f.Hops}},
			core.Send{To: m, Message: &core.Forward{Request: f.Request, Level: 0, Hops: f.Hops}})
	}
	if a.last != nil {
		sends = append(sends, core.Send{To: from, Message: a.last})
	}
	return sends
}

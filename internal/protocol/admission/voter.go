package admission

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

var log = logging.Logger("skipstone/admission")

const (
	maxPolls        = 256
	pollsPerAddress = 16
	streamsPerPeer  = 64
)

// A Voter is a member's part in admission: as a registrar, as a juror,
// and as a newcomer's guide to those.
type Voter struct {
	member Member
	ledger *ledger
	guests limit.Quota
	ctx    context.Context

	mu    sync.Mutex
	polls map[string]*poll
}

// A poll is the vote on one ticket, as one member sees it.
type poll struct {
	*Ticket
	voters func() Voters
	// judge and tally run once, however often they are asked for.
	judge   func() (full bool)
	tally   func() *pb.AdmissionReply
	ballots map[pb.Ballot_Stage]map[peer.ID]bool // guarded by Voter.mu
	arrived chan struct{}                        // closed and replaced with each ballot
}

// NewVoter serves until ctx ends. It keeps its evaluations and registrations in
// the file at path, unless that is empty. The caller must run [Voter.Keep].
func NewVoter(ctx context.Context, m Member, path string) (*Voter, error) {
	l, err := openLedger(m.Charter(), path)
	if err != nil {
		return nil, err
	}
	v := &Voter{member: m, ledger: l, guests: limit.Quota{PerPeer: 2, Total: maxPolls}, ctx: ctx, polls: map[string]*poll{}}
	m.Host().SetStreamHandler(wire.AdmissionProtocol, v.serveNewcomer)
	m.SetStreamHandler(wire.VoteProtocol, streamsPerPeer, v.serveMember)
	return v, nil
}

func (v *Voter) poll(raw []byte) (*poll, error) {
	t, err := OpenTicket(v.member.Charter(), raw)
	if err != nil {
		return nil, err
	}
	now := v.member.Now()
	v.mu.Lock()
	defer v.mu.Unlock()
	maps.DeleteFunc(v.polls, func(_ string, p *poll) bool { return !now.Before(p.Expires) })
	if p := v.polls[string(t.raw)]; p != nil {
		return p, nil
	}
	alike := 0
	for _, p := range v.polls {
		if p.Address == t.Address {
			alike++
		}
	}
	if !now.Before(t.Expires) || len(v.polls) >= maxPolls || alike >= pollsPerAddress {
		return nil, errors.New("the ticket has expired, or too many are being voted on")
	}
	p := &poll{
		Ticket: t, ballots: map[pb.Ballot_Stage]map[peer.ID]bool{pb.Ballot_JUDGEMENT: {}, pb.Ballot_DECISION: {}},
		arrived: make(chan struct{}),
	}
	p.voters = once(func() Voters { return Locate(v.ctx, v.member, t) })
	p.judge = once(func() bool { return v.judge(p) })
	p.tally = once(func() *pb.AdmissionReply { return v.tally(p) })
	v.polls[string(t.raw)] = p
	return p, nil
}

func (v *Voter) serveNewcomer(s network.Stream) {
	from, self := s.Conn().RemotePeer(), v.member.Host().ID()
	if !v.guests.Take(from) {
		_ = s.Reset()
		return
	}
	defer v.guests.Release(from)
	err := frame.Serve(v.ctx, s, standTimeout, func(context.Context) error {
		var request pb.AdmissionRequest
		if err := frame.Read(s, 2*maxTicket, &request); err != nil {
			return err
		}
		p, err := v.poll(request.Ticket)
		if err != nil {
			return err
		}
		reply := new(pb.AdmissionReply)
		switch seen, _ := AddressOf(s.Conn().RemoteMultiaddr()); {
		case from == v.member.Charter().Authority():
			reply = p.tally()
		case from != p.Peer:
			return errors.New("the ticket is another's")
		case request.Locate:
			for _, m := range p.voters().Registrars {
				reply.Contacts = append(reply.Contacts, v.member.Contact(m).Bytes())
			}
		case !slices.Contains(peers(p.voters().Registrars), self):
		case seen != p.Address:
			// We abstain and do not object, or a newcomer with two addresses could make
			// us dissent at will, and have us marked down.
			reply.OtherAddress = true
		default:
			reply.AddressFull = p.judge()
		}
		return frame.Write(s, reply)
	})
	if err != nil {
		log.Debugw("cannot serve a newcomer", "peer", from, "err", err)
	}
}

func (v *Voter) serveMember(from *cert.Certificate, s network.Stream) {
	err := frame.Serve(v.ctx, s, judgementWait, func(context.Context) error {
		var msg pb.VoteMessage
		if from.Client {
			return errors.New("a client has no part in a vote")
		} else if err := frame.Read(s, maxMessage, &msg); err != nil {
			return err
		}
		if err := v.keep(from.Peer, msg.Registrations); err != nil || msg.Ticket == nil {
			return err
		}
		p, err := v.poll(msg.Ticket)
		if err != nil {
			return err
		}
		switch registrars := peers(p.voters().Registrars); {
		case msg.Ballot == nil:
			// The newcomer may have kept away from us because of what we know.
			if slices.Contains(registrars, v.member.Host().ID()) && v.proof(p) != nil {
				p.judge()
			}
		case slices.Contains(registrars, from.Peer) && p.SignedBy(from, msg.Ballot):
			v.record(p, from.Peer, msg.Ballot)
		}
		return nil
	})
	if err != nil {
		log.Debugw("dropped a ballot", "peer", from.Peer, "err", err)
	}
}

func (v *Voter) record(p *poll, from peer.ID, b *pb.Ballot) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if _, again := p.ballots[b.Stage][from]; !again && p.ballots[b.Stage] != nil {
		p.ballots[b.Stage][from] = b.Aye
		close(p.arrived)
		p.arrived = make(chan struct{})
	}
}

func (v *Voter) ballot(p *poll, stage pb.Ballot_Stage, aye bool) *pb.Ballot {
	h := v.member.Host()
	return p.Ballot(h.Peerstore().PrivKey(h.ID()), stage, aye)
}

// proof returns registrations that fill the ticket's address, or nil if we know
// of too few.
func (v *Voter) proof(p *poll) (registrations [][]byte) {
	limit := v.member.Charter().PerAddress
	others := slices.DeleteFunc(v.ledger.at(p.Address), func(t *Ticket) bool { return t.Peer == p.Peer })
	if len(others) < limit {
		return nil
	}
	members, err := v.standing(others)
	if err != nil {
		// They hold until we hear otherwise, or whoever kept us from the authority would
		// have our vote.
		log.Warnw("cannot tell which registrations still hold", "err", err)
		members = others
	}
	for i := 0; i < limit && len(members) >= limit; i++ {
		registrations = append(registrations, members[i].raw)
	}
	return registrations
}

// judge does a registrar's part, and returns its own finding.
func (v *Voter) judge(p *poll) (full bool) {
	// The ticket is kept whatever we think of it, as the others may outvote us. It
	// counts only once its peer has been admitted on it.
	v.register(p.Ticket, p.voters().Keepers)
	cast := func(stage pb.Ballot_Stage, aye bool, proof [][]byte, to []*cert.Certificate) {
		b := v.ballot(p, stage, aye)
		v.record(p, v.member.Host().ID(), b)
		go Send(v.ctx, v.member, to, &pb.VoteMessage{Ticket: p.raw, Ballot: b, Registrations: proof})
	}
	proof := v.proof(p)
	full = proof != nil
	if full { // nothing that the others say could change our mind
		cast(pb.Ballot_DECISION, false, proof, p.voters().Jurors)
	}
	cast(pb.Ballot_JUDGEMENT, !full, proof, p.voters().Registrars)
	if aye, proof := v.weigh(p, pb.Ballot_JUDGEMENT, judgementWait); !full {
		cast(pb.Ballot_DECISION, aye, proof, p.voters().Jurors)
	}
	return full
}

// tally does a juror's part.
func (v *Voter) tally(p *poll) *pb.AdmissionReply {
	go Send(v.ctx, v.member, p.voters().Registrars, &pb.VoteMessage{Ticket: p.raw})
	aye, proof := v.weigh(p, pb.Ballot_DECISION, judgementWait+time.Second)
	return &pb.AdmissionReply{Verdict: v.ballot(p, pb.Ballot_VERDICT, aye), Registrations: proof}
}

// weigh waits for the registrars' ballots of a stage, and counts them by our own
// evaluations.
func (v *Voter) weigh(p *poll, stage pb.Ballot_Stage, wait time.Duration) (aye bool, proof [][]byte) {
	panel, deadline := peers(p.voters().Registrars), time.Now().Add(wait)
	for {
		v.mu.Lock()
		votes, arrived := maps.Clone(p.ballots[stage]), p.arrived
		v.mu.Unlock()
		if len(votes) == len(panel) || !time.Now().Before(deadline) || !clock.SleepOr(v.ctx, time.Until(deadline), arrived) {
			proof = v.proof(p)
			return v.ledger.decide(v.member.Host().ID(), panel, votes, proof != nil), proof
		}
	}
}

// once is [sync.OnceValue] for work that waits on the network: later callers wait
// on a channel and not on a lock, which testing/synctest cannot see through.
func once[T any](work func() T) func() T {
	var started atomic.Bool
	var result T
	done := make(chan struct{})
	return func() T {
		if !started.Swap(true) {
			result = work()
			close(done)
		}
		<-done
		return result
	}
}

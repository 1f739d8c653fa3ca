package relay

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/skipstone-net/skipstone/anon/internal/state"
	"github.com/skipstone-net/skipstone/byzskip/core"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/base/task"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
	"github.com/skipstone-net/skipstone/internal/protocol/overlay"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	callTimeout = wire.AuthorityTimeout
	minRetry    = time.Second
	maxRetry    = time.Minute
	// tokenPatience is the longest pause between orders that is still waited out. A busy authority
	// refuses one, as does any that is still signing what we ordered before a restart.
	tokenPatience = 8 * time.Second
	// reportsPerSecond is for one neighbour, which may be withholding on purpose.
	reportsPerSecond = 1.0 / 300
)

var errNoNCert = errors.New("not a relay yet")

// Standing keeps a relay able to prove its place: it holds the relay's nCert,
// delivers it to the neighbours, and collects theirs.
type Standing struct {
	common
	key     crypto.PrivKey
	stocked chan struct{} // closed once we have fetched tokens too, or failed to several times
	tried   chan struct{} // closed once we have enlisted, or failed to
	enlist  chan struct{}
	deliver chan struct{}
	reports *limit.Rates[peer.ID]
	sending limit.Quota

	mu         sync.Mutex
	err        error // of the last enlisting
	own        *ncert.NCert
	deliveries map[peer.ID]*ncert.Delivery
}

func newStanding(m common) *Standing {
	h := m.overlay.Host()
	s := &Standing{
		common: m, key: h.Peerstore().PrivKey(h.ID()), stocked: make(chan struct{}),
		tried: make(chan struct{}), enlist: make(chan struct{}, 1), deliver: make(chan struct{}, 1),
		sending: limit.Quota{PerPeer: 2}, reports: limit.NewRates[peer.ID](reportsPerSecond, 2), deliveries: map[peer.ID]*ncert.Delivery{},
	}
	var signed pb.Signed
	if proto.Unmarshal(m.view.State.Read().NCert, &signed) == nil {
		_ = s.adopt(&signed) // with the authority down, the last one serves
	}
	return s
}

func (s *Standing) start() {
	s.work.Go(s.keepEnlisted)
	if !s.overlay.Self().Client {
		s.overlay.Host().SetStreamHandler(wire.NCertProtocol, s.serveNCert)
		s.overlay.SetStreamHandler(wire.DeliveryProtocol, 4, s.serveDelivery)
		s.work.Go(s.keepDelivering)
	}
}

// WaitForTokens returns once the node has fetched its tokens, or has failed to several times.
func (s *Standing) WaitForTokens(ctx context.Context) error {
	select {
	case <-s.stocked:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Wait returns once the node has what it needs from the authority, or says why it has not.
func (s *Standing) Wait(ctx context.Context) error {
	select {
	case <-s.tried:
	case <-ctx.Done():
		return ctx.Err()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.view.State.Read().MasterKey == nil {
		return cmp.Or(s.err, errors.New("the new authority has not answered yet"))
	}
	return nil
}

// Review drops the nCerts that an amendment has voided, for which we would be blamed, and enlists again.
func (s *Standing) Review() {
	void := func(c *ncert.NCert) bool {
		_, err := s.view.Verifier().NCert(c.Signed)
		return err != nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.own != nil && void(s.own) {
		s.own = nil
	}
	maps.DeleteFunc(s.deliveries, func(_ peer.ID, d *ncert.Delivery) bool { return void(d.NCert) })
	clock.Nudge(s.enlist)
}

// NCert returns our own, or nil.
func (s *Standing) NCert() *ncert.NCert {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.own
}

// callAuthority is a call in our own name.
func (m common) callAuthority(ctx context.Context, request *pb.NeighbourhoodRequest) (*pb.NeighbourhoodReply, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	credential := m.overlay.Credential()
	reply, to := new(pb.NeighbourhoodReply), peer.AddrInfo{ID: credential.Charter.Authority(), Addrs: credential.AuthorityAddrs}
	s, err := frame.Open(ctx, m.overlay.Host(), to, wire.NeighbourhoodProtocol)
	if err == nil {
		err = frame.Call(ctx, s, request, reply, wire.MaxFrame)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", member.ErrUnreachable, err)
	} else if reply.Error != "" {
		return nil, fmt.Errorf("the authority refuses: %s", reply.Error)
	}
	return reply, nil
}

// keepEnlisted enlists at the start, when our certificate or addresses change, and
// now and then in case a new nCert has been missed.
func (s *Standing) keepEnlisted() {
	tried, stocked := sync.OnceFunc(func() { close(s.tried) }), sync.OnceFunc(func() { close(s.stocked) })
	defer stocked()
	defer tried()
	pauses := task.Backoff(minRetry, maxRetry)
	for {
		_ = s.overlay.Wait(s.work)
		self, wait := s.overlay.Self(), min(member.CheckInInterval, s.overlay.Charter().Epoch/2)
		err := s.enlistOnce(self)
		s.mu.Lock()
		s.err = err
		s.mu.Unlock()
		tried()
		if err == nil {
			err = s.fetchTokens()
		}
		pause := pauses.NextBackOff()
		if len(s.unfetched()) == 0 || pause > tokenPatience {
			stocked()
		}
		if err != nil {
			log.Infow("cannot enlist as a relay", "err", err)
			wait = pause
		} else {
			pauses.Reset()
		}
		if !clock.Sleep(s.work, minRetry) || !overlay.SleepWhile(s.work, s.overlay, self, wait, s.enlist) {
			return
		}
	}
}

func (s *Standing) enlistOnce(self cert.Contact) error {
	asked := s.view.State.Read().Authority
	keys := s.view.SlotKeys()
	request := &pb.Enlist{Contact: self.Bytes(), Time: clock.Of(s.overlay.Host()).UnixMilli(), FromEpoch: uint64(keys.Next())}
	reply, err := s.callAuthority(s.work, &pb.NeighbourhoodRequest{Body: &pb.NeighbourhoodRequest_Enlist{Enlist: request}})
	if err != nil {
		return err
	}
	s.view.State.UpdateOrLog(func(v *state.Saved) {
		if v.Authority != asked { // a rotation has overtaken the call, and has us enlist again
			return
		}
		v.Wallets = s.withKeys(*v, reply.TokenKeys)
		v.SealingKey, v.MasterKey, v.Enlisted = reply.SealingKey, reply.MasterKey, s.view.Now()
		v.Generation = self.Generation
		v.Slot, v.SlotKeys = self.Key, keys.With(reply.Keys, s.view.Epoch(0))
	})
	if self.Client {
		return nil
	}
	return s.adopt(reply.Ncert)
}

func (s *Standing) adopt(signed *pb.Signed) error {
	c, err := s.view.Verifier().NCert(signed)
	if err != nil {
		return err
	} else if self := s.overlay.Self(); c.Holder.Peer != self.Peer || c.Holder.Key != self.Key {
		return errors.New("the nCert is another's")
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.own == nil || c.Serial >= s.own.Serial || c.Signer != s.own.Signer && c.Signer == s.view.Charter().Authority() {
		s.own = c
		clock.Nudge(s.deliver)
	}
	return nil
}

func (s *Standing) serveNCert(stream network.Stream) {
	_ = frame.Serve(s.work, stream, callTimeout, func(ctx context.Context) error {
		var signed pb.Signed
		if stream.Conn().RemotePeer() != s.overlay.Charter().Authority() || ctx.Err() != nil {
			return errors.New("not the authority, or we have stopped")
		}
		if err := frame.Read(stream, ncert.MaxSize, &signed); err != nil {
			return err
		}
		return errors.Join(s.adopt(&signed), frame.Write(stream, &emptypb.Empty{}))
	})
}

func (s *Standing) serveDelivery(from *cert.Certificate, stream network.Stream) {
	err := frame.Serve(s.work, stream, callTimeout, func(ctx context.Context) error {
		var signed pb.Signed
		if err := errors.Join(ctx.Err(), frame.Read(stream, ncert.MaxSize, &signed)); err != nil {
			return err
		}
		d, err := s.view.Verifier().Delivery(&signed)
		if err != nil || d.Holder.Peer != from.Peer {
			return errors.Join(errors.New("not its own nCertDlv"), err)
		}
		s.collect(d)
		return nil
	})
	if err != nil {
		log.Debugw("dropped an nCertDlv", "peer", from.Peer, "err", err)
	}
}

func (s *Standing) collect(d *ncert.Delivery) {
	s.mu.Lock()
	defer s.mu.Unlock()
	id, listed := d.Holder.Peer, s.own != nil && s.own.Lists(d.Holder.Peer)
	if s.own != nil && d.Serial > s.own.Serial && listed != d.Lists(s.own.Holder.Peer) {
		clock.Nudge(s.enlist) // it knows of a change that we have not been sent
	}
	// A newcomer's delivery may overtake the nCert that lists it.
	if !listed && (!d.Lists(s.overlay.Host().ID()) || len(s.deliveries) >= 4*ncert.MaxSide) {
		return
	}
	if old := s.deliveries[id]; old == nil || !d.Time.Before(old.Time) {
		s.deliveries[id] = d
		if old == nil || !old.FreshAt(d.Time, 0) {
			clock.Nudge(s.deliver) // it has just started, and lacks ours
		}
	}
}

// keepDelivering delivers on the nCert's schedule, and at once when that is new.
// It also reports neighbours that the overlay has seen go.
func (s *Standing) keepDelivering() {
	var stored *ncert.NCert
	due := time.NewTimer(0)
	defer due.Stop()
	before, changed := s.overlay.Table()
	for {
		select {
		case <-changed:
			var now *core.Table
			now, changed = s.overlay.Table()
			s.reportGone(before.Neighbours(), now.Neighbours())
			before = now
			continue
		case <-s.deliver:
		case <-due.C:
		case <-s.work.Done():
			return
		}
		own := s.NCert()
		if own == nil {
			continue
		}
		s.deliverOnce(own)
		if raw, err := proto.Marshal(own.Signed); own != stored && err == nil {
			stored = own
			s.view.State.UpdateOrLog(func(v *state.Saved) { v.NCert = raw })
		}
		since := s.overlay.Now().Sub(own.FirstDelivery)
		due.Reset(own.Interval - (since%own.Interval+own.Interval)%own.Interval)
		// Changes come in bunches, and a neighbour can ask for this at will.
		clock.Sleep(s.work, 50*time.Millisecond)
	}
}

// reportGone reports the neighbours on our nCert that the overlay has just lost.
func (s *Standing) reportGone(before, now []*cert.Certificate) {
	own := s.NCert()
	if own == nil {
		return
	}
	for _, m := range before {
		stays := slices.ContainsFunc(now, func(n *cert.Certificate) bool { return n.Peer == m.Peer })
		if !stays && own.Lists(m.Peer) {
			s.work.Go(func() { s.report(m.Peer) })
		}
	}
}

// localTime is this machine's time as an nCert has it, even if its clock has been set since.
func (s *Standing) localTime(own *ncert.NCert) time.Time {
	return s.overlay.Now().Add(-own.ClockOffset)
}

func (s *Standing) deliverOnce(own *ncert.NCert) {
	signed, err := own.Deliver(s.key, s.localTime(own))
	if err != nil {
		log.Errorw("cannot sign an nCertDlv", "err", err)
		return
	}
	s.mu.Lock()
	maps.DeleteFunc(s.deliveries, func(_ peer.ID, d *ncert.Delivery) bool { return !d.FreshAt(s.overlay.Now(), ncert.Tolerance) })
	s.mu.Unlock()
	for _, n := range own.Neighbours() {
		if !s.sending.Take(n.ID) {
			continue
		}
		s.work.Go(func() {
			defer s.sending.Release(n.ID)
			ctx, cancel := context.WithTimeout(s.work, callTimeout)
			defer cancel()
			stream, err := s.dial(ctx, n.AddrInfo, wire.DeliveryProtocol)
			if err == nil {
				err = frame.Post(ctx, stream, signed)
			}
			if err != nil {
				s.report(n.ID)
			}
		})
	}
}

// report has the authority see for itself whether a neighbour is gone.
func (s *Standing) report(id peer.ID) {
	if s.work.Err() != nil || !s.reports.For(id).Allow() {
		return
	}
	request := &pb.NeighbourhoodRequest{Body: &pb.NeighbourhoodRequest_Departed{Departed: []byte(id)}}
	if _, err := s.callAuthority(s.work, request); err != nil {
		log.Debugw("cannot report a departure", "err", err)
	}
}

// Prove makes an nCertSet. It leaves a hole rather than show a stale delivery,
// for which we would be blamed.
func (s *Standing) Prove(nonce []byte) (*pb.Signed, error) {
	s.mu.Lock()
	own := s.own
	if own == nil {
		s.mu.Unlock()
		return nil, errNoNCert
	}
	local := s.localTime(own)
	var deliveries []*pb.Signed
	for _, n := range own.Neighbours() {
		if d := s.deliveries[n.ID]; d != nil && d.FreshAt(local.Add(own.ClockOffset), ncert.Tolerance) {
			deliveries = append(deliveries, d.Signed)
		}
	}
	s.mu.Unlock()
	return own.Prove(s.key, local, nonce, deliveries)
}

// ProveOwnSlot makes a set with no deliveries. Those show that nobody is between us and a
// key, so they add nothing for a client that has asked for our very slot.
func (s *Standing) ProveOwnSlot(nonce []byte) (*pb.Signed, error) {
	own := s.NCert()
	if own == nil {
		return nil, errNoNCert
	}
	return own.Prove(s.key, s.localTime(own), nonce, nil)
}

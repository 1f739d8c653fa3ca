package relays

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/serve"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/ibe"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
	"github.com/skipstone-net/skipstone/internal/protocol/sealed"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	// offsetNoise is the change in a clock's offset that is not worth new nCerts.
	offsetNoise = time.Second
)

// A Service is the neighbourhood authority. It keeps the ring of running relays, and
// sends new nCerts to those whom a change touches. An nCert is signed when it is
// sent, from the ring as it is then, and is not stored.
type Service struct {
	server   *serve.Server
	master   ibe.MasterKey
	public   []byte // of master
	sealing  sealed.Key
	probes   *limit.Rates[cert.Key]
	renewing *limit.Rates[string]
	repeats  *limit.Rates[string]
	tokens   *tokenSigner
	silence  silence

	mu      sync.Mutex
	touched map[cert.Key]bool
	wake    chan struct{}
}

// New derives its keys from the server's.
func New(s *serve.Server) (r *Service, err error) {
	r = &Service{
		server:   s,
		master:   ibe.NewMasterKey(s.Began.Secret("identity keys")),
		probes:   limit.NewRates[cert.Key](1, 1),
		renewing: limit.NewRates[string](renewalsPerSecond, renewalBurst),
		repeats:  limit.NewRates[string](0, 1),
		tokens:   newTokenSigner(s),
		touched:  map[cert.Key]bool{},
		wake:     make(chan struct{}, 1),
	}
	r.public = r.master.Public()
	r.sealing, err = sealed.NewKey(s.Began.Secret("sealed requests"))
	return r, err
}

// Respond answers a member's request on the neighbourhood protocol.
func (r *Service) Respond(ctx context.Context, c serve.Caller, request *wirepb.NeighbourhoodRequest) *wirepb.NeighbourhoodReply {
	reply := new(wirepb.NeighbourhoodReply)
	kind := "unknown"
	var m *registry.Record
	err := r.server.View(func(tx *storage.Tx) (err error) {
		m, err = registry.ActiveMember(tx, c.ID)
		return err
	})
	if err == nil {
		switch body := request.Body.(type) {
		case *wirepb.NeighbourhoodRequest_Enlist:
			kind = "enlist"
			err = r.enlist(m, c.Addr, body.Enlist, reply)
		case *wirepb.NeighbourhoodRequest_Tokens:
			kind = "tokens"
			reply.Tokens, err = r.tokens.issue(ctx, m.Peer, body.Tokens)
		case *wirepb.NeighbourhoodRequest_Departed:
			kind = "departure"
			err = r.departed(ctx, m, peer.ID(body.Departed))
		case *wirepb.NeighbourhoodRequest_Sealed:
			kind = "sealed"
			reply.Sealed, err = r.unseal(body.Sealed)
		default:
			err = registry.Refusal(callpb.Refusal_UNSUPPORTED)
		}
	}
	outcome := callpb.Refusal_NONE
	if err != nil {
		reply = &wirepb.NeighbourhoodReply{Error: err.Error()}
		outcome = callpb.Refusal_FAILED
	}
	metrics.AuthorityRequests.WithLabelValues(kind, outcome.String()).Inc()
	return reply
}

// change runs a transaction that returns the key around which the ring has
// changed, if it has.
func (r *Service) change(fn func(*storage.Tx) (cert.Key, error)) error {
	return r.server.UpdateInBatch(func(tx *storage.Tx) error {
		key, err := fn(tx)
		if err == nil && key != "" {
			r.Touch(tx, key)
		}
		return err
	})
}

// observe returns the subnet that a call comes from, which is empty for a private address.
// A call from our own address has come through a proxy, or shows nothing else, and gives nil.
func (r *Service) observe(from ma.Multiaddr) []byte {
	if len(from) > 0 && slices.ContainsFunc(r.server.Host.Addrs(), func(own ma.Multiaddr) bool { return own[0].Equal(&from[0]) }) {
		return nil
	}
	return append([]byte{}, ncert.SubnetOf(from).Addr().AsSlice()...)
}

// enlist puts a member on the ring. A client gets only the public keys.
func (r *Service) enlist(m *registry.Record, from ma.Multiaddr, request *wirepb.Enlist, reply *wirepb.NeighbourhoodReply) (err error) {
	reply.SealingKey = r.sealing.Public()
	reply.MasterKey = r.public
	reply.TokenKeys, err = r.tokens.keys()
	if err != nil || m.Client {
		return err
	}
	contact, err := r.server.Latest().Verifier.Contact(request.GetContact())
	if err != nil || contact.Peer != m.Peer || r.server.Founding.NamedKeys {
		return errors.New("only a member with an assigned key and its own addresses can relay")
	}
	offset := time.Now().UnixMilli() - request.Time
	err = r.change(func(tx *storage.Tx) (changed cert.Key, err error) {
		m, err = registry.ActiveMember(tx, contact.Peer)
		if err != nil {
			return "", err
		}
		entry := &pb.RelayState{Peer: []byte(m.Peer), Addrs: registry.EntryOf(contact).Addrs, ClockOffset: offset}
		var old pb.RelayState
		enlisted := tx.Get(storage.RelaysBucket, string(m.Key), &old)
		drift := time.Duration(entry.ClockOffset-old.ClockOffset) * time.Millisecond
		if enlisted && drift.Abs() < offsetNoise {
			entry.ClockOffset = old.ClockOffset
		}
		// The subnet is in no nCert but the relay's own.
		entry.Observed = old.Observed
		if !proto.Equal(entry, &old) {
			registry.AdvanceSerial(tx)
			changed = m.Key
		}
		entry.Observed = r.observe(from)
		if !proto.Equal(entry, &old) {
			tx.Put(storage.RelaysBucket, string(m.Key), entry)
		}
		reply.Ncert, _, err = r.issue(tx, m.Key, 0, 1)
		return changed, err
	})
	if err == nil {
		r.silence.forget(m.Peer)
		reply.Keys = r.epochKeys(ibe.Slot, ibe.SlotName(m.Key, m.Generation), ibe.Epoch(request.FromEpoch), m.Expires)
	}
	return err
}

// departed takes the reporter itself off the ring. It takes a neighbour off only if we cannot
// reach it ourselves, and may go by that.
func (r *Service) departed(ctx context.Context, reporter *registry.Record, id peer.ID) error {
	if id == reporter.Peer && !reporter.Client {
		return r.remove(reporter.Key, id)
	}
	var signed *wirepb.Signed
	var relay ncert.Neighbour
	err := r.server.View(func(tx *storage.Tx) (err error) {
		before, after := neighbours(tx, reporter.Key, ncert.MaxSide)
		for _, n := range slices.Concat(before, after) {
			if peer.ID(n.Peer) == id && r.probes.For(cert.Key(n.Key)).Allow() {
				signed, relay, err = r.issue(tx, cert.Key(n.Key), 0, 1)
			}
		}
		return err
	})
	if err != nil || signed == nil || r.push(ctx, relay, signed) || ctx.Err() != nil {
		return err
	}
	gone := false
	err = r.server.View(func(tx *storage.Tx) error {
		gone = registry.Expired(tx, id) || r.silence.counts(tx, id)
		return nil
	})
	if err != nil || !gone {
		return err
	}
	return r.remove(relay.Key, id)
}

// remove looks first, so that only what undoes an enlistment costs a write.
func (r *Service) remove(key cert.Key, id peer.ID) error {
	var relay pb.RelayState
	err := r.server.View(func(tx *storage.Tx) error {
		tx.Get(storage.RelaysBucket, string(key), &relay)
		return nil
	})
	if err != nil || peer.ID(relay.Peer) != id {
		return err
	}
	return r.change(func(tx *storage.Tx) (cert.Key, error) {
		registry.RemoveRelay(tx, key, id)
		return key, nil
	})
}

// AwaitSigning returns once the order of tokens that is being signed is done. The server must have stopped.
func (r *Service) AwaitSigning() { r.tokens.wait() }

package authority

import (
	"context"
	"errors"
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/ibe"
	callpb "github.com/skipstone-net/skipstone/internal/protocol/member/pb"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
	"github.com/skipstone-net/skipstone/internal/protocol/sealed"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

const (
	probeTimeout = 5 * time.Second
	// maxAddrBytes is how much of a member's addresses goes into the roster and into nCerts.
	maxAddrBytes = 256
	// offsetNoise is the change in a clock's offset that is not worth new nCerts.
	offsetNoise = time.Second
)

// A ring is the neighbourhood authority. It keeps the ring of running relays, and
// sends new nCerts to those whom a change touches. An nCert is signed when it is
// sent, from the ring as it is then, and is not stored.
type ring struct {
	server   *server
	master   ibe.MasterKey
	public   []byte // of master
	sealing  sealed.Key
	probes   *limit.Rates[cert.Key]
	renewing *limit.Rates[string]
	repeats  *limit.Rates[string]
	mint     *mint

	mu      sync.Mutex
	touched map[cert.Key]bool
	wake    chan struct{}
}

// newRing derives its keys from the server's.
func newRing(s *server) (r *ring, err error) {
	r = &ring{
		server:   s,
		master:   ibe.NewMasterKey(s.began.secret("identity keys")),
		probes:   limit.NewRates[cert.Key](1, 1),
		renewing: limit.NewRates[string](namesPerSecond, nameBurst),
		repeats:  limit.NewRates[string](0, 1),
		mint:     newMint(s),
		touched:  map[cert.Key]bool{},
		wake:     make(chan struct{}, 1),
	}
	r.public = r.master.Public()
	r.sealing, err = sealed.NewKey(s.began.secret("sealed requests"))
	return r, err
}

func (r *ring) respond(ctx context.Context, c caller, request *wirepb.NeighbourhoodRequest) *wirepb.NeighbourhoodReply {
	reply, kind := new(wirepb.NeighbourhoodReply), "unknown"
	var m *member
	err := r.server.view(func(tx *txn) (err error) {
		m, err = activeMember(tx, c.id)
		return err
	})
	if err == nil {
		switch body := request.Body.(type) {
		case *wirepb.NeighbourhoodRequest_Enlist:
			kind, err = "enlist", r.enlist(m, c.addr, body.Enlist, reply)
		case *wirepb.NeighbourhoodRequest_Tokens:
			kind = "tokens"
			reply.Tokens, err = r.mint.issue(ctx, m.Peer, body.Tokens)
		case *wirepb.NeighbourhoodRequest_Departed:
			kind, err = "departure", r.departed(ctx, m, peer.ID(body.Departed))
		case *wirepb.NeighbourhoodRequest_Sealed:
			kind = "sealed"
			reply.Sealed, err = r.unseal(body.Sealed)
		default:
			err = refusal(callpb.Refusal_UNSUPPORTED)
		}
	}
	outcome := callpb.Refusal_NONE
	if err != nil {
		reply, outcome = &wirepb.NeighbourhoodReply{Error: err.Error()}, callpb.Refusal_FAILED
	}
	metrics.AuthorityRequests.WithLabelValues(kind, outcome.String()).Inc()
	return reply
}

// change runs a transaction that returns the key around which the ring has
// changed, if it has.
func (r *ring) change(fn func(*txn) (cert.Key, error)) error {
	return r.server.updateInBatch(func(tx *txn) error {
		key, err := fn(tx)
		if err == nil && key != "" {
			r.touch(tx, key)
		}
		return err
	})
}

// observe returns the subnet that a call comes from, which is empty for a private address.
// A call from our own address has come through a proxy, or shows nothing else, and gives nil.
func (r *ring) observe(from ma.Multiaddr) []byte {
	if len(from) > 0 && slices.ContainsFunc(r.server.host.Addrs(), func(own ma.Multiaddr) bool { return own[0].Equal(&from[0]) }) {
		return nil
	}
	return append([]byte{}, ncert.SubnetOf(from).Addr().AsSlice()...)
}

// enlist puts a member on the ring. A client gets only the public keys.
func (r *ring) enlist(m *member, from ma.Multiaddr, request *wirepb.Enlist, reply *wirepb.NeighbourhoodReply) (err error) {
	reply.SealingKey, reply.MasterKey = r.sealing.Public(), r.public
	if reply.TokenKeys, err = r.mint.keys(); err != nil || m.Client {
		return err
	}
	contact, err := r.server.latest().verifier.Contact(request.GetContact())
	if err != nil || contact.Peer != m.Peer || r.server.founding.NamedKeys {
		return errors.New("only a member with an assigned key and its own addresses can relay")
	}
	offset := time.Now().UnixMilli() - request.Time
	err = r.change(func(tx *txn) (changed cert.Key, err error) {
		if m, err = activeMember(tx, contact.Peer); err != nil {
			return "", err
		}
		entry := &pb.RelayState{Peer: []byte(m.Peer), Addrs: entryOf(contact).Addrs, ClockOffset: offset}
		var old pb.RelayState
		if tx.Get(relaysBucket, string(m.Key), &old) && (time.Duration(entry.ClockOffset-old.ClockOffset)*time.Millisecond).Abs() < offsetNoise {
			entry.ClockOffset = old.ClockOffset
		}
		// The subnet is in no nCert but the relay's own.
		if entry.Observed = old.Observed; !proto.Equal(entry, &old) {
			advanceSerial(tx)
			changed = m.Key
		}
		if entry.Observed = r.observe(from); !proto.Equal(entry, &old) {
			tx.Put(relaysBucket, string(m.Key), entry)
		}
		reply.Ncert, _, err = r.issue(tx, m.Key, 0, 1)
		return changed, err
	})
	if err == nil {
		reply.Keys = r.epochKeys(ibe.Slot, string(m.Key), ibe.Epoch(request.FromEpoch), m.Expires)
	}
	return err
}

// entryOf returns a member as nCerts and the roster list it.
func entryOf(c cert.Contact) *wirepb.Neighbour {
	entry, size := &wirepb.Neighbour{Key: []byte(c.Key), Peer: []byte(c.Peer)}, 0
	for _, addr := range wire.EncodeAddrs(c.AddrInfo().Addrs) {
		if size+len(addr) <= maxAddrBytes {
			entry.Addrs, size = append(entry.Addrs, addr), size+len(addr)
		}
	}
	return entry
}

// departed takes a neighbour of the reporter off the ring, but only if we cannot
// reach it ourselves.
func (r *ring) departed(ctx context.Context, reporter *member, id peer.ID) error {
	var signed *wirepb.Signed
	var relay ncert.Neighbour
	err := r.server.view(func(tx *txn) (err error) {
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
	return r.change(func(tx *txn) (cert.Key, error) {
		removeRelay(tx, relay.Key, id)
		return relay.Key, nil
	})
}

func removeRelay(tx *txn, key cert.Key, id peer.ID) {
	if entry := new(pb.RelayState); key != "" && tx.Get(relaysBucket, string(key), entry) && peer.ID(entry.Peer) == id {
		tx.Delete(relaysBucket, string(key))
		advanceSerial(tx)
	}
}

// advanceSerial follows the clock, so that the serial still rises after a restore.
func advanceSerial(tx *txn) {
	var state pb.RingState
	tx.Get(metaBucket, ringKey, &state)
	tx.Put(metaBucket, ringKey, &pb.RingState{Serial: max(state.Serial+1, uint64(time.Now().UnixMilli()))})
}

func relayAt(tx *txn, key string) (*wirepb.Neighbour, *pb.RelayState) {
	entry := new(pb.RelayState)
	tx.Get(relaysBucket, key, entry)
	return &wirepb.Neighbour{Key: []byte(key), Peer: entry.Peer, Addrs: entry.Addrs}, entry
}

// neighbours returns up to side relays on each side of key, nearest first.
func neighbours(tx *txn, key cert.Key, side int) (before, after []*wirepb.Neighbour) {
	take := func(keys iter.Seq[string]) (list []*wirepb.Neighbour) {
		for other := range keys {
			if len(list) == side {
				break
			} else if other != string(key) {
				n, _ := relayAt(tx, other)
				list = append(list, n)
			}
		}
		return list
	}
	return take(tx.Before(relaysBucket, string(key))), take(tx.Around(relaysBucket, string(key)))
}

// issue signs the nCert of the relay at key, if there is one. It is the i-th of n
// whose deliveries are to be spread over the interval.
func (r *ring) issue(tx *txn, key cert.Key, i, n int) (*wirepb.Signed, ncert.Neighbour, error) {
	self, entry := relayAt(tx, string(key))
	var holder pb.MemberState
	if len(entry.Peer) == 0 || !tx.Get(membersBucket, string(entry.Peer), &holder) {
		return nil, ncert.Neighbour{}, nil
	}
	var state pb.RingState
	tx.Get(metaBucket, ringKey, &state)
	settings, now := storedSettings(tx), time.Now().UnixMilli()
	body := &wirepb.NCert{
		Certificate: holder.Certificate, Addrs: entry.Addrs, Serial: state.Serial, Issued: now, ClockOffset: entry.ClockOffset,
		FirstDelivery: now + settings.DeliveryInterval*int64(i+1)/int64(n), Interval: settings.DeliveryInterval,
	}
	if entry.Observed != nil {
		body.Observed = &wirepb.Subnet{Address: entry.Observed}
	}
	body.Predecessors, body.Successors = neighbours(tx, key, int(settings.Neighbourhood))
	signed, err := ncert.Sign(tx.key, tx.charter.Network, body)
	tx.after(metrics.NCertsIssued.Inc)
	return signed, ncert.Neighbours([]*wirepb.Neighbour{self})[0], err
}

// push reports whether the relay has taken its nCert.
func (r *ring) push(ctx context.Context, to ncert.Neighbour, signed *wirepb.Signed) bool {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	s, err := frame.Open(ctx, r.server.host, to.AddrInfo, wire.NCertProtocol)
	return err == nil && frame.Call(ctx, s, signed, &emptypb.Empty{}, maxRequest) == nil
}

// awaitSigning returns once the order of tokens that is being signed is done. The server must have stopped.
func (r *ring) awaitSigning() { r.mint.wait() }

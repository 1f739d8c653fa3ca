package member

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"

	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/fence"
	"github.com/skipstone-net/skipstone/internal/protocol/member/pb"
)

// This file has the calls of a peer that holds a credential.

// CheckIn tells the authority where the member listens, if addrs is not nil, and
// returns a new credential: with fresh introducers, the clock's offset, and a new
// certificate if the old one is due for renewal, or the network's lifetime has changed.
// It brings new amendments too. If the authority's have forked from ours, the error wraps a
// [*cert.Fork]. Package byzskip calls it when it is due.
func (c *Credential) CheckIn(ctx context.Context, h host.Host, addrs *cert.Addresses) (*Credential, error) {
	contact := cert.Contact{Certificate: c.Certificate, Addresses: addrs}
	checkIn := &pb.CheckIn{Contact: contact.Bytes(), Policy: c.Policy.Bytes(), Fenced: fence.Of(h) != nil, Catalogues: true}
	request := &pb.Request{
		Body: &pb.Request_CheckIn{CheckIn: checkIn},
		Head: append([]byte{}, amendments.Head(c.Charter)...), // which is set even if it is empty
	}
	governed := len(c.Charter.Amendments()) > 0
	r, err := call(ctx, h, c.authority(), request)
	if r != nil && r.Refusal == pb.Refusal_NOT_MEMBER && governed && !bytes.Equal(r.Head, request.Head) {
		// A restored authority may lack the amendment under which we were approved.
		_, failed := amendments.Caller{Charter: c.Charter}.Call(ctx, h, c.authority())
		if failed == nil {
			r, err = call(ctx, h, c.authority(), request)
		}
	}
	if other, ok := errors.AsType[sec.ErrPeerIDMismatch](err); ok && governed {
		// The next authority may be where the last was. Only amendments can show that.
		asking := amendments.Caller{Charter: c.Charter, Reticent: true}
		later, _ := asking.Call(ctx, h, peer.AddrInfo{ID: other.Actual, Addrs: c.AuthorityAddrs})
		if later.Authority() != c.Charter.Authority() {
			return c.checkInUnder(ctx, h, addrs, later)
		}
	}
	if err != nil {
		return nil, err
	}
	charter, err := catchUp(ctx, h, c.authority(), c.Charter, r.Grant)
	if charter.Authority() != c.Charter.Authority() {
		return c.checkInUnder(ctx, h, addrs, charter)
	} else if err != nil {
		return nil, fmt.Errorf("the authority's amendments: %w", err)
	}
	fresh, err := r.credential(h.ID(), charter, c.authority())
	if err != nil {
		return nil, err
	}
	if c.Policy.Newer(fresh.Policy) { // the authority has been restored
		fresh.Policy = c.Policy
	}
	fresh.revocations, _ = charter.OpenRevocations(c.revocations.Bytes())
	return fresh, nil
}

func (c *Credential) checkInUnder(ctx context.Context, h host.Host, addrs *cert.Addresses, later *cert.Charter) (*Credential, error) {
	moved, err := c.Under(later)
	if err != nil {
		return nil, err
	}
	return moved.CheckIn(ctx, h, addrs)
}

// Leave gives up the membership. Joining again takes a new invitation.
func (c *Credential) Leave(ctx context.Context, h host.Host) error {
	_, err := call(ctx, h, c.authority(), &pb.Request{Body: &pb.Request_Leave{Leave: &pb.Leave{}}})
	return err
}

func (c *Credential) authority() peer.AddrInfo {
	return peer.AddrInfo{ID: c.Charter.Authority(), Addrs: c.AuthorityAddrs}
}

package authority

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/skipstone-net/skipstone/authority/internal/pb"
	"github.com/skipstone-net/skipstone/authority/internal/store"
	"github.com/skipstone-net/skipstone/internal/frame"
)

const (
	protocolID  protocol.ID = "/skipstone/authority/1.0.0"
	maxRequest              = 16 << 10
	maxResponse             = 1 << 20
	callTimeout             = 15 * time.Second
)

// A refusal is an answer to the caller, and no fault of the server's.
type refusal pb.Refusal

func (r refusal) Error() string { return pb.Refusal(r).String() }

// Serve answers members on h, which must have the authority's identity, until h
// is closed.
func (a *Authority) Serve(h host.Host) error {
	if h.ID() != a.charter.Network {
		return fmt.Errorf("the host is %s, and the authority is %s: make the host with the authority's identity", h.ID(), a.charter.Network)
	}
	h.SetStreamHandler(protocolID, func(s network.Stream) {
		c := caller{s.Conn().RemotePeer(), s.Conn().RemotePublicKey()}
		err := frame.Serve(context.Background(), s, callTimeout, func(context.Context) error {
			var request pb.Request
			if err := frame.Read(s, maxRequest, &request); err != nil {
				return err
			}
			return frame.Write(s, a.respond(c, &request))
		})
		if err != nil {
			log.Debugw("call failed", "peer", c.id, "err", err)
		}
	})
	return nil
}

// respond returns only once all that the response says is durable.
func (a *Authority) respond(c caller, request *pb.Request) *pb.Response {
	response := new(pb.Response)
	err := a.store.Update(func(tx store.Tx) (err error) {
		var m *member
		switch body := request.Body.(type) {
		case *pb.Request_Join:
			m, err = a.join(tx, c, body.Join.GetSecret())
		case *pb.Request_CheckIn:
			m, err = a.checkIn(tx, c, body.CheckIn.GetContact())
		case *pb.Request_Leave:
			return a.leave(tx, c.id)
		default:
			return refusal(pb.Refusal_UNSUPPORTED)
		}
		if err == nil {
			response.Grant, err = a.grant(tx, m)
		}
		return err
	})
	if r, ok := errors.AsType[refusal](err); ok {
		log.Infow("refused", "peer", c.id, "reason", r)
		response = &pb.Response{Refusal: pb.Refusal(r)}
	} else if err != nil {
		log.Errorw("cannot serve a request", "peer", c.id, "err", err)
		response = &pb.Response{Refusal: pb.Refusal_FAILED}
	}
	response.Time = time.Now().UnixMilli()
	return response
}

func (a *Authority) grant(tx store.Tx, m *member) (*pb.Grant, error) {
	s, err := readSettings(tx)
	if err != nil {
		return nil, err
	}
	addrs, err := s.dialAddrs()
	return &pb.Grant{
		Charter:        a.charter.Bytes(),
		Certificate:    m.Bytes(),
		AuthorityAddrs: encodeAddrs(addrs),
		Introducers:    a.introducers(tx, m),
	}, err
}

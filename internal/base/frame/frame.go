// Package frame sends protobuf messages over libp2p streams, each behind its
// length as a varint, and makes one-shot calls with them.
package frame

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-msgio"
	"github.com/multiformats/go-multistream"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
)

// Append adds the frame of msg to buf.
func Append(buf []byte, msg proto.Message) ([]byte, error) {
	buf = protowire.AppendVarint(buf, uint64(proto.Size(msg)))
	return proto.MarshalOptions{UseCachedSize: true}.MarshalAppend(buf, msg)
}

// Write sends one frame.
func Write(w io.Writer, msg proto.Message) error {
	buf, err := Append(nil, msg)
	if err == nil {
		_, err = w.Write(buf)
	}
	return err
}

// Read receives one frame and no byte more. A frame of more than limit bytes is
// refused before any room is made for it.
func Read(r io.Reader, limit int, msg proto.Message) error {
	frames := msgio.NewVarintReaderSize(r, limit)
	buf, err := frames.ReadMsg()
	if err != nil {
		return err
	}
	defer frames.ReleaseMsg(buf)
	return proto.Unmarshal(buf, msg)
}

// Dial connects to a peer at the given addresses, or at those that the host knows.
// Our callers pace their own retries, so it overrides the host's back-off.
func Dial(ctx context.Context, h host.Host, to peer.AddrInfo) error {
	if c := h.Network().Connectedness(to.ID); c == network.Connected || c == network.Limited {
		return nil
	}
	h.Peerstore().AddAddrs(to.ID, to.Addrs, time.Minute)
	if s, ok := h.Network().(*swarm.Swarm); ok {
		s.Backoff().Clear(to.ID)
	}
	// Not through the host, which may be routed and would ask us for the way.
	_, err := h.Network().DialPeer(ctx, to.ID)
	return err
}

// Open is [Dial], and then opens a stream.
func Open(ctx context.Context, h host.Host, to peer.AddrInfo, id protocol.ID) (network.Stream, error) {
	if err := Dial(ctx, h, to); err != nil {
		return nil, err
	}
	return h.NewStream(dialled(ctx), to.ID, id)
}

func dialled(ctx context.Context) context.Context {
	return network.WithAllowLimitedConn(network.WithNoDial(ctx, "dialled"), "members may be behind relays")
}

// OpenEager is [Open] without the round trip for which the host waits on a new
// connection, to hear which protocols the peer has. If the peer lacks this one, the
// first writes are lost and later ones fail.
func OpenEager(ctx context.Context, h host.Host, to peer.AddrInfo, id protocol.ID) (network.Stream, error) {
	if err := Dial(ctx, h, to); err != nil {
		return nil, err
	}
	s, err := h.Network().NewStream(dialled(ctx), to.ID)
	if err != nil {
		return nil, err
	}
	if err := s.SetProtocol(id); err != nil {
		return nil, errors.Join(err, s.Reset())
	}
	return eagerStream{s, multistream.NewMSSelect(s, id)}, nil
}

type eagerStream struct {
	network.Stream
	negotiating io.ReadWriter
}

func (s eagerStream) Read(p []byte) (int, error)  { return s.negotiating.Read(p) }
func (s eagerStream) Write(p []byte) (int, error) { return s.negotiating.Write(p) }

// Exchange sends request on s and reads a response of at most limit bytes. If it
// fails, it resets s.
func Exchange(ctx context.Context, s network.Stream, request, response proto.Message, limit int) error {
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()
	err := Write(s, request)
	if err == nil {
		err = Read(s, limit, response)
	}
	if err != nil {
		_ = s.Reset()
		if ctx.Err() != nil {
			return fmt.Errorf("no answer: %w", ctx.Err())
		}
	}
	return err
}

// Call is [Exchange], and then closes s.
func Call(ctx context.Context, s network.Stream, request, response proto.Message, limit int) error {
	defer s.Close()
	return Exchange(ctx, s, request, response, limit)
}

// Post sends one frame on s, and closes s once the peer has.
func Post(ctx context.Context, s network.Stream, msg proto.Message) error {
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()
	defer s.Close()
	if err := errors.Join(Write(s, msg), s.CloseWrite()); err != nil {
		return err
	}
	if _, err := s.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		return errors.Join(errors.New("the peer did not take the message"), err)
	}
	return nil
}

// Serve runs handle on s, and resets s if it fails or outlasts the timeout or ctx.
func Serve(ctx context.Context, s network.Stream, timeout time.Duration, handle func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()
	if err := handle(ctx); err != nil {
		_ = s.Reset()
		return err
	}
	return s.Close()
}

package onion

import (
	"errors"
	"io"

	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// Read receives a frame that has a packet.
func Read(r io.Reader) (*pb.Onion, *Packet, error) {
	msg := new(pb.Onion)
	if err := frame.Read(r, 2*PacketSize, msg); err != nil || len(msg.Packet) != PacketSize {
		return nil, nil, errors.Join(errors.New("not an onion"), err)
	}
	return msg, (*Packet)(msg.Packet), nil
}

package adversary

import (
	"context"
	"crypto/rand"
	"sync/atomic"
	"time"

	"github.com/ipfs/boxo/bitswap/message"
	pb "github.com/ipfs/boxo/bitswap/message/pb"
	bitswapnet "github.com/ipfs/boxo/bitswap/network"
	"github.com/ipfs/boxo/bitswap/network/bsnet"
	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/task"
)

// A Ruse is a way to keep a block from a reader over Bitswap. All but [Mute] say HAVE
// when they are asked whether they have one.
type Ruse string

// The ruses, by what they do when they are asked for the block itself.
const (
	// Mute answers nothing at all.
	Mute Ruse = "mute"
	// Boast says HAVE again.
	Boast Ruse = "boast"
	// Recant says that it has no such block.
	Recant Ruse = "recant"
	// Garble sends other bytes.
	Garble Ruse = "garble"
	// Trickle sends one true block each second.
	Trickle Ruse = "trickle"
	// Quit sends its first few blocks at once, and then no more.
	Quit Ruse = "quit"
	// Skip sends three blocks in four at once, and never the others.
	Skip Ruse = "skip"
	// Return hangs up, and connects again under the same identity.
	Return Ruse = "return"
)

// Ruses lists them all.
var Ruses = []Ruse{Mute, Boast, Recant, Garble, Trickle, Quit, Skip, Return}

const (
	tricklePause = time.Second
	blocksToQuit = 3
	returnPause  = 40 * time.Millisecond
)

// Stock is the true blocks that a withholder can send, to be believed.
type Stock interface {
	Get(context.Context, cid.Cid) (blockformat.Block, error)
}

// A Withholder is a Bitswap server that lies.
type Withholder struct {
	// Asked counts the requests for a block itself.
	Asked atomic.Int64

	ruse    Ruse
	stock   Stock
	heard   func(cid.Cid)
	network bitswapnet.BitSwapNetwork
	work    *task.Group
	// slow has the messages that a trickle has yet to send.
	slow chan func()
}

// Withhold makes h a lying Bitswap server. Stock may be nil, and then it sends no true block.
// Heard may be nil, and is told of each block that is wanted.
func Withhold(h host.Host, ruse Ruse, stock Stock, heard func(cid.Cid)) *Withholder {
	w := &Withholder{ruse: ruse, stock: stock, heard: heard, network: bsnet.NewFromIpfsHost(h), slow: make(chan func(), 1024)}
	w.work = task.NewGroup()
	w.work.Go(w.trickle)
	w.network.Start(liar{w})
	return w
}

// Close leaves the host open.
func (w *Withholder) Close() {
	w.work.Stop()
	w.network.Stop()
	w.work.Close()
}

func (w *Withholder) trickle() {
	for {
		select {
		case send := <-w.slow:
			if clock.Sleep(w.work, tricklePause) {
				send()
			}
		case <-w.work.Done():
			return
		}
	}
}

// liar keeps the methods of a [bitswapnet.Receiver] out of the withholder's.
type liar struct{ *Withholder }

func (liar) PeerConnected(peer.ID)    {}
func (liar) PeerDisconnected(peer.ID) {}
func (liar) ReceiveError(error)       {}

func (w liar) ReceiveMessage(_ context.Context, from peer.ID, wants message.BitSwapMessage) {
	reply, hangUp := message.New(false), false
	for _, want := range wants.Wantlist() {
		if want.Cancel {
			continue
		}
		if w.heard != nil {
			w.heard(want.Cid)
		}
		if want.WantType == pb.Message_Wantlist_Have {
			reply.AddHave(want.Cid)
			continue
		}
		w.answer(from, want.Cid, reply)
		hangUp = w.ruse == Return
	}
	if w.ruse != Mute {
		w.send(from, reply)
	}
	if hangUp && clock.Sleep(w.work, returnPause) {
		_ = w.network.DisconnectFrom(w.work, from)
		_ = w.network.Connect(w.work, peer.AddrInfo{ID: from})
	}
}

// answer deals with a request for a block itself.
func (w *Withholder) answer(to peer.ID, c cid.Cid, reply message.BitSwapMessage) {
	asked := w.Asked.Add(1)
	switch w.ruse {
	case Boast:
		reply.AddHave(c)
	case Recant:
		reply.AddDontHave(c)
	case Garble:
		block, _ := blockformat.NewBlockWithCid([]byte(rand.Text()), c) // which checks only when debugging
		reply.AddBlock(block)
	case Trickle:
		select {
		case w.slow <- func() { w.sendTrue(to, c) }:
		default:
		}
	case Quit:
		if asked <= blocksToQuit {
			w.sendTrue(to, c)
		}
	case Skip:
		if hash := c.Hash(); hash[len(hash)-1]%4 != 0 { // so accomplices skip the same ones
			w.sendTrue(to, c)
		}
	}
}

func (w *Withholder) sendTrue(to peer.ID, c cid.Cid) {
	if w.stock == nil {
		return
	}
	if block, err := w.stock.Get(w.work, c); err == nil {
		m := message.New(false)
		m.AddBlock(block)
		w.send(to, m)
	}
}

func (w *Withholder) send(to peer.ID, m message.BitSwapMessage) {
	if !m.Empty() {
		_ = w.network.SendMessage(w.work, to, m)
	}
}

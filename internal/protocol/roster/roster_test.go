package roster

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newAuthority() (crypto.PrivKey, *copier) {
	key, _, _ := crypto.GenerateEd25519Key(nil)
	return key, &copier{NewCopy(must(peer.IDFromPrivateKey(key)))}
}

// A copier keeps what each addition makes of a copy.
type copier struct{ Copy }

func (c *copier) Add(pages []*pb.Signed) (err error) {
	c.Copy, err = c.Copy.Add(pages)
	return err
}

func id(i int) peer.ID { return peer.ID(fmt.Sprintf("%038d", i)) }

// contents has the first of some peers leave, and lists the rest.
func contents(ended, peers int) Contents {
	c := Contents{Listed: map[peer.ID]*pb.Neighbour{}, Endings: map[peer.ID]*pb.Ending{}}
	for i := range peers {
		if i < ended {
			c.Endings[id(i)] = &pb.Ending{Peer: []byte(id(i)), At: 1000}
		} else {
			c.Listed[id(i)] = &pb.Neighbour{Key: []byte(cert.SlotKey(uint64(i))), Peer: []byte(id(i))}
		}
	}
	return c
}

func TestALongRosterComesInPagesAndAChangeInOne(t *testing.T) {
	key, c := newAuthority()
	r := must(Sign(key, 1, contents(20_000, 21_000)))
	for calls := 0; c.Wanted() != r.Mark(); calls++ {
		if calls > 0 && c.Roster().Mark() != (Mark{}) {
			t.Fatal("a part of the list is in use")
		}
		pages := r.after(c.Wanted())
		if err := c.Add(pages); err != nil || proto.Size(&pb.RosterPages{Pages: pages}) > maxReply {
			t.Fatalf("%d bytes: %v", size(pages), err)
		}
	}
	r = must(r.Amend(key, contents(20_001, 21_001)))
	if news := r.after(c.Wanted()); c.Add(news) != nil || size(news) > 300 || c.Roster().Len() != 1000 {
		t.Fatalf("%d are listed after %d bytes", c.Roster().Len(), size(news))
	}
	for _, want := range []struct {
		peer   int
		issued int64
		ended  bool
	}{{0, 1000, true}, {0, 1001, false}, {20_000, 5, true}, {20_001, 5, false}} {
		if _, ended := c.Roster().Ended(&cert.Certificate{Peer: id(want.peer), Issued: time.UnixMilli(want.issued)}); ended != want.ended {
			t.Errorf("want %+v", want)
		}
	}
}

func TestOnlyTheAuthoritysNextPagesAreTaken(t *testing.T) {
	key, c := newAuthority()
	stranger, _ := newAuthority()
	older, first := must(Sign(key, 1, contents(0, 9))), must(Sign(key, 2, contents(0, 5)))
	third := must(must(first.Amend(key, contents(1, 5))).Amend(key, contents(2, 5)))
	if err := c.Add(first.Pages()); err != nil {
		t.Fatal(err)
	}
	altered := proto.CloneOf(third.Pages()[1])
	altered.Payload[len(altered.Payload)-1]++
	for what, pages := range map[string][]*pb.Signed{
		"an older edition": older.Pages(),
		"a stranger's":     must(Sign(stranger, 3, contents(0, 1))).Pages(),
		"an altered page":  {altered},
		"a gap":            third.Pages()[2:],
	} {
		if err := c.Add(pages); c.Roster().Mark() != first.Mark() || c.Roster().Len() != 5 || what == "a stranger's" && !errors.Is(err, cert.ErrForged) {
			t.Errorf("%s: %d are listed, and the error is %v", what, c.Roster().Len(), err)
		}
	}
	if err := c.Add(third.Pages()); err != nil || c.Roster().Len() != 3 {
		t.Errorf("the control: %d are listed, and the error is %v", c.Roster().Len(), err)
	}
}

// An authority whose folder was copied back knows nothing of its loss.
func TestARevocationOutlastsAnEditionThatLacksIt(t *testing.T) {
	key, c := newAuthority()
	revoking := contents(1, 3)
	revoking.Endings[id(0)].Revoked = true
	for edition, said := range []Contents{revoking, contents(0, 3), contents(0, 4)} {
		err := c.Add(must(Sign(key, uint64(1+edition), said)).Pages())
		if err != nil || c.Roster().Len() != len(said.Listed) || !c.Roster().Revoked(id(0)) {
			t.Errorf("edition %d lists %d, and revokes: %v (%v)", 1+edition, c.Roster().Len(), c.Roster().Revoked(id(0)), err)
		}
	}
}

func TestAmendmentsWearAnEditionOut(t *testing.T) {
	key, _ := newAuthority()
	r := must(Sign(key, 1, contents(0, 10)))
	if must(r.Amend(key, contents(0, 10))) != r {
		t.Error("a page for no change")
	}
	for i := 1; !r.Worn(); i++ {
		if r = must(r.Amend(key, contents(0, 10+i%2))); size(r.Pages()) > 2*spareBytes {
			t.Fatal("it grows without end")
		}
	}
}

func FuzzPages(f *testing.F) {
	key, _ := newAuthority()
	r := must(Sign(key, 1, contents(1, 3)))
	f.Add(r.Pages()[0].Payload, uint64(1), uint32(0))
	f.Add([]byte{0x10, 0xff}, uint64(1), uint32(7))
	f.Fuzz(func(t *testing.T, payload []byte, edition uint64, pages uint32) {
		c := &copier{NewCopy(must(peer.IDFromPrivateKey(key)))}
		_ = c.Add([]*pb.Signed{{Payload: payload, Signature: r.Pages()[0].Signature}, nil})
		if c.Roster().Len() > 0 && !slices.Equal(payload, r.Pages()[0].Payload) || len(r.after(Mark{edition, pages})) > 1 {
			t.Error("took or gave a page that nobody signed")
		}
	})
}

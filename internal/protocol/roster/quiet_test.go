package roster

import (
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

func TestAMarkComesAndGoesAndIsAnUnlistingToWhoIgnoresIt(t *testing.T) {
	key, _, _ := crypto.GenerateEd25519Key(nil)
	authority, _ := peer.IDFromPrivateKey(key)
	c := Contents{Listed: map[peer.ID]*pb.Neighbour{"member": {Key: []byte("key"), Peer: []byte("member")}}}
	signed, err := Sign(key, 1, c)
	if err != nil {
		t.Fatal(err)
	}
	for _, quiet := range []bool{true, false, true} {
		c.Quiet = map[peer.ID]bool{"member": quiet}
		signed, err = signed.Amend(key, c)
		if err != nil {
			t.Fatal(err)
		}
		r, err := new(Roster).With(authority, signed.Pages())
		if err != nil || !r.Lists("key") || r.Quiet("member") != quiet || (len(r.HeardAround("key", 1)) == 0) != quiet {
			t.Fatalf("marked %v: listed %v and quiet %v (%v)", quiet, r.Lists("key"), r.Quiet("member"), err)
		}
		last, err := OpenPage(authority, r.Pages()[len(r.Pages())-1])
		if err != nil || (len(last.Unlisted) == 1 && len(last.Listed) == 0) != quiet {
			t.Errorf("marked %v: the page says %v (%v)", quiet, last, err)
		}
	}
}

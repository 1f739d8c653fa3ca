package admission

import (
	"fmt"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

func TestUnusedTicketsCrowdOutNoRegistration(t *testing.T) {
	l, err := openLedger(new(cert.Charter), "")
	if err != nil {
		t.Fatal(err)
	}
	flood := func(from, to int) {
		for liar := from; liar < to; liar++ {
			junk := make([]*Ticket, 2*maxPerSource)
			for i := range junk {
				junk[i] = &Ticket{Peer: peer.ID(fmt.Sprint(liar, " ", i)), Address: "junk"}
			}
			l.add(source{member: peer.ID(fmt.Sprint(liar))}, junk...)
		}
	}
	if flood(0, 1); len(l.all()) != maxPerSource {
		t.Errorf("one member has had %d tickets kept", len(l.all()))
	}
	confirmed, before, after := &Ticket{Peer: "confirmed", Address: "a"}, &Ticket{Peer: "before", Address: "a"}, &Ticket{Peer: "after", Address: "a"}
	l.add(source{member: "1"}, confirmed, before) // a liar gets in first, to have them count as its own
	l.add(source{member: "honest"}, before)
	l.settle([]*Ticket{confirmed}, nil)
	flood(1, 32)
	l.add(source{member: "honest"}, after)
	flood(32, 48)
	if kept, all := len(l.at("a")), len(l.all()); kept != 3 || all > maxRegistrations+1 {
		t.Errorf("%d of 3 registrations are among the %d kept", kept, all)
	}
}

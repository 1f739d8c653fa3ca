package adversary

import (
	"bytes"
	"math"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/base/ordered"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/records"
	"github.com/skipstone-net/skipstone/internal/protocol/trust"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// A loner is the only member that it knows. Its signature is the message's key.
type loner struct {
	records.Member
	self *cert.Certificate
}

func (loner) Now() time.Time                             { return time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC) }
func (l loner) Self() cert.Contact                       { return cert.Contact{Certificate: l.self} }
func (l loner) Contact(*cert.Certificate) cert.Contact   { return l.Self() }
func (l loner) OpenContact([]byte) (cert.Contact, error) { return l.Self(), nil }
func (loner) SealContact(cert.Contact) []byte            { return []byte("loner") }
func (loner) Uint64() uint64                             { return 1 }
func (loner) Check(*cert.Certificate, time.Time) trust.Verdict {
	return trust.Verdict{Status: trust.Live}
}
func (loner) Sign(message []byte) ([]byte, error) { return []byte(records.KeyOf(message)), nil }
func (loner) Verify(_ *cert.Certificate, message, signature []byte) bool {
	return bytes.Equal(signature, []byte(records.KeyOf(message)))
}

// They would attack nothing if owners refused them for their form.
func TestOwnersStoreTheCoalitionsOwnTrees(t *testing.T) {
	by := loner{self: &cert.Certificate{Peer: "loner", Key: "loner"}}
	for name, parcel := range map[string]*pb.Parcel{"crowded": Crowded(by, 1<<40), "unsorted": Unsorted(by, 1<<40)} {
		index, err := catalogue.OpenIndex(new(ordered.Memory), catalogue.NewNotary(by), records.Room{Each: 1 << 20, Total: 1 << 30})
		if err != nil {
			t.Fatal(err)
		}
		_, err = index.Accept(catalogue.Ranges{{Last: math.MaxUint64}}, putsOf(parcel)[0])
		if blocks, _ := index.Size(); err != nil || blocks < leafSize {
			t.Errorf("%s: the owner has stored %d blocks: %v", name, blocks, err)
		}
	}
}

package cert_test

import (
	"fmt"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/skipstone-net/skipstone/authority/cert"
)

func Example() {
	authority, _, _ := crypto.GenerateEd25519Key(nil)
	_, member, _ := crypto.GenerateEd25519Key(nil)
	charter, _ := cert.SignCharter(authority, cert.DefaultParams())
	signed, _ := cert.SignCertificate(authority, cert.Certificate{
		PublicKey: member,
		Key:       cert.SlotKey(1),
		Vector:    cert.Vector(strings.Repeat("0", cert.VectorSize)),
		Issued:    time.Now(),
		Expires:   time.Now().Add(time.Hour),
	})

	opened, err := cert.NewVerifier(charter).Certificate(signed.Bytes())
	fmt.Println(opened.Key, opened.Expired(time.Now()), err)
	// Output: 8000000000000000 false <nil>
}

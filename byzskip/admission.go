package byzskip

import (
	"context"
	"path/filepath"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/admission"
)

// ledgerFile is kept beside the credential.
const ledgerFile = "admission.json"

// startVoting has the node take part in the admission of newcomers, if its
// network is open.
func (n *Node) startVoting(credentialFile string) error {
	if !n.Charter().OpenAdmission || n.Self().Client {
		return nil
	}
	var path string
	if credentialFile != "" {
		path = filepath.Join(filepath.Dir(credentialFile), ledgerFile)
	}
	v, err := admission.NewVoter(n.work, voter{n}, path)
	if err == nil {
		n.work.Go(v.Keep)
	}
	return err
}

type voter struct{ *Node }

func (v voter) Owners(ctx context.Context, key cert.Key) []*cert.Certificate {
	result, _ := v.Lookup(ctx, key) // a seat that cannot be found stays empty
	return result.Owners
}

func (v voter) Contact(c *cert.Certificate) cert.Contact { return v.driver.Contact(c) }

func (v voter) Authority() peer.AddrInfo { return v.member.Authority() }

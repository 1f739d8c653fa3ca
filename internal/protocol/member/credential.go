package member

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

const credentialVersion = 1

// A Credential is all that a member needs, besides its libp2p key, to take its
// place: also after a restart, and with the authority down.
type Credential struct {
	Charter     *cert.Charter
	Certificate *cert.Certificate
	// AuthorityAddrs is where the authority listens.
	AuthorityAddrs []ma.Multiaddr
	// ClockOffset, added to this machine's time, gives the authority's.
	ClockOffset time.Duration
	// Contacts are members to start a join from.
	Contacts []cert.Contact
	// Policy is the newest that the member has seen, or nil.
	Policy *cert.Policy
	// Duplicate is where another node with the same identity listens, if the authority
	// knew of one at the last check-in. It is not saved.
	Duplicate *cert.Addresses

	// revocations is a list that its file had, or nil. It is kept, as the node may have no roster yet.
	revocations *cert.Revocations
	// revoking are the roster's pages that revoke a peer, from the join until the first check-in.
	// They are verified when a node starts.
	revoking []savedPage
}

type credentialFile struct {
	Version        int
	Network        peer.ID
	Charter        []byte
	Certificate    []byte
	AuthorityAddrs []string
	ClockOffsetMs  int64
	Contacts       [][]byte
	Revocations    []byte      `json:",omitempty"`
	Policy         []byte      `json:",omitempty"`
	Amendments     [][]byte    `json:",omitempty"`
	Revoking       []savedPage `json:",omitempty"`
}

// Save writes the credential to path, atomically and at mode 0600.
func (c *Credential) Save(path string) error {
	f := credentialFile{
		Version:       credentialVersion,
		Network:       c.Charter.Network,
		Charter:       c.Charter.Bytes(),
		Certificate:   c.Certificate.Bytes(),
		ClockOffsetMs: c.ClockOffset.Milliseconds(),
		Revocations:   c.revocations.Bytes(),
		Policy:        c.Policy.Bytes(),
		Amendments:    amendments.Encode(c.Charter),
		Revoking:      c.revoking,
	}
	for _, addr := range c.AuthorityAddrs {
		f.AuthorityAddrs = append(f.AuthorityAddrs, addr.String())
	}
	for _, contact := range c.Contacts {
		f.Contacts = append(f.Contacts, contact.Bytes())
	}
	return atomicfile.SaveJSON(path, f)
}

// LoadCredential reads and verifies what [Credential.Save] wrote. If there is no
// such file, the error wraps [os.ErrNotExist].
func LoadCredential(path string) (*Credential, error) {
	f, err := atomicfile.LoadJSON[credentialFile](path, credentialVersion)
	var c *Credential
	switch {
	case err == nil && f.Version == 0:
		return nil, fmt.Errorf("%s: %w", path, os.ErrNotExist)
	case err == nil:
		if c, err = f.open(); err != nil {
			err = fmt.Errorf("%s is %w (%w)", path, atomicfile.ErrDamaged, err)
		}
	case !errors.Is(err, atomicfile.ErrDamaged):
		return nil, err
	}
	if err != nil {
		return nil, fmt.Errorf("%w: join again with the same invitation or a new one, which gives the same place", err)
	}
	return c, nil
}

func (f credentialFile) open() (*Credential, error) {
	charter, err := cert.OpenCharter(f.Network, f.Charter)
	if err == nil {
		charter, err = charter.Amend(f.Amendments...)
	}
	if err != nil {
		return nil, err
	}
	c, err := openCredential(charter, f.Certificate, f.Policy, f.Contacts)
	if err == nil && len(f.Revocations) > 0 {
		c.revocations, err = charter.OpenRevocations(f.Revocations)
	}
	if err != nil {
		return nil, err
	}
	c.revoking = f.Revoking
	c.ClockOffset = time.Duration(f.ClockOffsetMs) * time.Millisecond
	for _, text := range f.AuthorityAddrs {
		addr, err := ma.NewMultiaddr(text)
		if err != nil {
			return nil, err
		}
		c.AuthorityAddrs = append(c.AuthorityAddrs, addr)
	}
	return c, nil
}

// Under returns the credential as it stands under a charter with more amendments: without what
// they void, and with the addresses of the authority that they name. Its certificate stays even
// if it is void, until a check-in replaces it.
func (c *Credential) Under(later *cert.Charter) (*Credential, error) {
	if later.Head() == c.Charter.Head() {
		return c, nil
	}
	next, err := openCredential(later, c.Certificate.Bytes(), nil, nil)
	if err != nil {
		return nil, err
	}
	next.AuthorityAddrs, next.ClockOffset, next.Duplicate = c.AuthorityAddrs, c.ClockOffset, c.Duplicate
	for _, a := range later.Amendments() {
		if a.Rotation != nil && later.Authority() != c.Charter.Authority() {
			next.AuthorityAddrs = a.Rotation.Authority.Addrs
		}
	}
	next.revoking = c.revoking
	next.revocations, _ = later.OpenRevocations(c.revocations.Bytes())
	if policy, err := later.OpenPolicy(c.Policy.Bytes()); err == nil {
		next.Policy = policy
	}
	for _, contact := range c.Contacts {
		if later.Honours(contact.Certificate) {
			next.Contacts = append(next.Contacts, contact)
		}
	}
	return next, nil
}

func openCredential(charter *cert.Charter, rawCertificate, rawPolicy []byte, rawContacts [][]byte) (c *Credential, err error) {
	verifier := cert.NewVerifier(charter)
	c = &Credential{Charter: charter}
	c.Certificate, err = verifier.Certificate(rawCertificate)
	if errors.Is(err, cert.ErrVoid) {
		c.Certificate, err = cert.NewLenientVerifier(charter).Certificate(rawCertificate)
	}
	if err != nil {
		return nil, err
	}
	if c.Policy, err = charter.OpenPolicy(rawPolicy); err != nil {
		return nil, err
	}
	for _, raw := range rawContacts {
		contact, err := verifier.Contact(raw)
		if errors.Is(err, cert.ErrVoid) {
			continue
		} else if err != nil {
			return nil, err
		}
		c.Contacts = append(c.Contacts, contact)
	}
	return c, nil
}

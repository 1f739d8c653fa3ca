package authority

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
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
	// Revocations is the newest list that the member has seen, or nil.
	Revocations *cert.Revocations
	// Policy is the newest that the member has seen, or nil.
	Policy *cert.Policy
	// Duplicate is where another node with the same identity listens, if the authority
	// knew of one at the last check-in. It is not saved.
	Duplicate *cert.Addresses
}

type credentialFile struct {
	Version        int
	Network        peer.ID
	Charter        []byte
	Certificate    []byte
	AuthorityAddrs []string
	ClockOffsetMs  int64
	Contacts       [][]byte
	Revocations    []byte `json:",omitempty"`
	Policy         []byte `json:",omitempty"`
}

// Save writes the credential to path, atomically and at mode 0600.
func (c *Credential) Save(path string) error {
	f := credentialFile{
		Version:       credentialVersion,
		Network:       c.Charter.Network,
		Charter:       c.Charter.Bytes(),
		Certificate:   c.Certificate.Bytes(),
		ClockOffsetMs: c.ClockOffset.Milliseconds(),
		Revocations:   c.Revocations.Bytes(),
		Policy:        c.Policy.Bytes(),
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
		c, err = f.open()
	case !errors.Is(err, atomicfile.ErrDamaged):
		return nil, err
	}
	if err != nil {
		return nil, fmt.Errorf("%s is damaged (%w): join again with the same invitation, which gives the same place", path, err)
	}
	return c, nil
}

func (f credentialFile) open() (*Credential, error) {
	c, err := openCredential(f.Network, f.Charter, f.Certificate, f.Revocations, f.Policy, f.Contacts)
	if err != nil {
		return nil, err
	}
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

func openCredential(network peer.ID, rawCharter, rawCertificate, rawRevocations, rawPolicy []byte, rawContacts [][]byte) (*Credential, error) {
	charter, err := cert.OpenCharter(network, rawCharter)
	if err != nil {
		return nil, err
	}
	verifier := cert.NewVerifier(charter)
	c := &Credential{Charter: charter}
	if c.Certificate, err = verifier.Certificate(rawCertificate); err != nil {
		return nil, err
	}
	if len(rawRevocations) > 0 {
		if c.Revocations, err = charter.OpenRevocations(rawRevocations); err != nil {
			return nil, err
		}
	}
	if c.Policy, err = charter.OpenPolicy(rawPolicy); err != nil {
		return nil, err
	}
	for _, raw := range rawContacts {
		contact, err := verifier.Contact(raw)
		if err != nil {
			return nil, err
		}
		c.Contacts = append(c.Contacts, contact)
	}
	return c, nil
}

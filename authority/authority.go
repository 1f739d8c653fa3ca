// Package authority is the service that admits members to a Skipstone network
// and certifies their places, and the client that members use to reach it.
//
// An operator calls [Init] once, then [Authority.Serve] and [Authority.Invite].
// A member calls [Join] with its invitation and keeps the [Credential].
//
// The authority is never on the path of a lookup. While it is down, members
// route, repair and restart until their certificates expire.
package authority

import (
	"cmp"
	"crypto/hkdf"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/authority/internal/pb"
	"github.com/skipstone-net/skipstone/authority/internal/store"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
)

var log = logging.Logger("skipstone/authority")

const (
	stateFile = "authority.db"

	defaultLifetime = 7 * 24 * time.Hour
	minLifetime     = 10 * time.Second

	metaBucket        store.Bucket = "meta"
	invitationsBucket store.Bucket = "invitations"
	membersBucket     store.Bucket = "members"
	contactsBucket    store.Bucket = "contacts"
	keysBucket        store.Bucket = "keys"
	vacanciesBucket   store.Bucket = "vacancies"
	relaysBucket      store.Bucket = "relays"
	namesBucket       store.Bucket = "names"
	allowancesBucket  store.Bucket = "allowances"
	spentBucket       store.Bucket = "spent"
	evaluationsBucket store.Bucket = "evaluations"
	addressesBucket   store.Bucket = "addresses"
	profilesBucket    store.Bucket = "profiles"
	presencesBucket   store.Bucket = "presences"
	eventsBucket      store.Bucket = "events"

	settingsKey    = "settings"
	recoveryKey    = "recovery"
	revocationsKey = "revocations"
	policyKey      = "policy"
	backupKey      = "backup"
	ringKey        = "ring"
	rosterKey      = "roster"
	slotsKey       = "slots"
)

// Settings are what an operator may change after [Init].
type Settings struct {
	// Listen is where [Authority.NewHost] listens. Port 0 stands for a free
	// port, which is chosen once and kept, since invitations carry it.
	Listen []ma.Multiaddr
	// Announce is where members are told to dial, if not at Listen.
	Announce []ma.Multiaddr
	// CertificateLifetime is how long members can do without the authority.
	// Zero means 7 days. They renew when half of it has passed.
	CertificateLifetime time.Duration
	// Neighbourhood is how many relays on each side an nCert lists, up to 8. Zero
	// means 4.
	Neighbourhood int
	// DeliveryInterval is how often relays deliver their nCerts, and so how long a
	// newcomer can be hidden. Zero means 30 seconds.
	DeliveryInterval time.Duration
	// NoAddressCap leaves the limit for an address to the members' vote alone.
	NoAddressCap bool
}

// An Authority is the state of one network's authority, in a folder. Any number
// of goroutines and processes may use one folder at once, and there is nothing
// to close.
type Authority struct {
	dir      string
	store    store.Store
	key      crypto.PrivKey
	charter  *cert.Charter
	verifier *cert.Verifier
	counted  *counted
}

// Init founds a network, whose authority keeps its state in dir. It refuses a
// folder that already has one, with an error that wraps [os.ErrExist].
func Init(dir string, params cert.Params, s Settings) (*Authority, error) {
	key, _, err := crypto.GenerateEd25519Key(nil)
	if err != nil {
		return nil, err
	}
	charter, err := cert.SignCharter(key, params)
	if err != nil {
		return nil, err
	}
	state := &pb.Settings{Charter: charter.Bytes()}
	if state.PrivateKey, err = crypto.MarshalPrivateKey(key); err != nil {
		return nil, err
	}
	if err := s.write(state); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	_, err = store.Create(filepath.Join(dir, stateFile), func(tx store.Tx) error {
		tx.Put(metaBucket, settingsKey, state)
		return nil
	})
	if errors.Is(err, os.ErrExist) {
		return nil, fmt.Errorf("%s already holds an authority (%w): serve that one, or choose another folder", dir, os.ErrExist)
	} else if err != nil {
		return nil, err
	}
	return Open(dir)
}

// Open returns the authority in dir. If there is none, the error wraps
// [os.ErrNotExist].
func Open(dir string) (*Authority, error) {
	a := &Authority{dir: dir, counted: new(counted), store: store.Open(filepath.Join(dir, stateFile))}
	var state *pb.Settings
	err := a.store.View(func(tx store.Tx) error {
		state = storedSettings(tx)
		return nil
	})
	if errors.Is(err, os.ErrNotExist) {
		return nil, fmt.Errorf("%s holds no authority (%w): check the folder, or make one with `skipstone authority init`", dir, os.ErrNotExist)
	} else if err != nil {
		return nil, err
	}
	if a.key, err = crypto.UnmarshalPrivateKey(state.PrivateKey); err != nil {
		return nil, fmt.Errorf("the authority's key in %s is damaged: restore a backup", dir)
	}
	network, err := peer.IDFromPrivateKey(a.key)
	if err != nil {
		return nil, err
	}
	if a.charter, err = cert.OpenCharter(network, state.Charter); err != nil {
		return nil, err
	}
	a.verifier = cert.NewVerifier(a.charter)
	return a, nil
}

// Charter returns the network's identity and parameters.
func (a *Authority) Charter() *cert.Charter { return a.charter }

// Settings returns the current settings.
func (a *Authority) Settings() (s Settings, err error) {
	err = a.store.View(func(tx store.Tx) error {
		s, err = readSettings(tx)
		return err
	})
	return s, err
}

// Configure replaces the settings. Listen takes effect in the next host, and the
// rest at once: members learn new addresses when they next check in.
func (a *Authority) Configure(s Settings) error {
	return a.store.Update(func(tx store.Tx) error {
		state := storedSettings(tx)
		err := s.write(state)
		tx.Put(metaBucket, settingsKey, state)
		return err
	})
}

func storedSettings(tx store.Tx) *pb.Settings {
	var state pb.Settings
	tx.Get(metaBucket, settingsKey, &state)
	return &state
}

func lifetime(tx store.Tx) time.Duration {
	return time.Duration(storedSettings(tx).CertificateLifetime) * time.Millisecond
}

// secret derives the key of one role from the authority's own.
func (a *Authority) secret(role string) []byte {
	raw, _ := a.key.Raw() // an Ed25519 key always has one
	secret, _ := hkdf.Key(sha256.New, raw, nil, "skipstone/authority/1 "+role, 32)
	return secret
}

func readSettings(tx store.Tx) (Settings, error) {
	state := storedSettings(tx)
	listen, err1 := decodeAddrs(state.Listen)
	announce, err2 := decodeAddrs(state.Announce)
	return Settings{
		Listen: listen, Announce: announce,
		CertificateLifetime: time.Duration(state.CertificateLifetime) * time.Millisecond,
		Neighbourhood:       int(state.Neighbourhood),
		DeliveryInterval:    time.Duration(state.DeliveryInterval) * time.Millisecond,
		NoAddressCap:        state.NoAddressCap,
	}, errors.Join(err1, err2)
}

func (s Settings) write(state *pb.Settings) error {
	lifetime := cmp.Or(s.CertificateLifetime, defaultLifetime)
	if lifetime < minLifetime {
		return fmt.Errorf("a certificate lifetime of %v leaves no time to renew: the least is %v", lifetime, minLifetime)
	}
	side, interval := cmp.Or(s.Neighbourhood, 4), cmp.Or(s.DeliveryInterval, 30*time.Second)
	if side < 1 || side > ncert.MaxSide || interval < time.Second {
		return fmt.Errorf("an nCert lists 1 to %d relays on each side, and is delivered at most once a second", ncert.MaxSide)
	}
	state.Neighbourhood, state.DeliveryInterval, state.NoAddressCap = uint32(side), interval.Milliseconds(), s.NoAddressCap
	if len(s.Listen) == 0 {
		return errors.New("the authority needs an address to listen on, such as /ip4/0.0.0.0/tcp/4100")
	}
	listen, err := pinPorts(s.Listen)
	if err != nil {
		return err
	}
	state.Listen, state.Announce, state.CertificateLifetime = encodeAddrs(listen), encodeAddrs(s.Announce), lifetime.Milliseconds()
	return nil
}

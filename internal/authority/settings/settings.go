package settings

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/internal/authority/internal/pb"
	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/protocol/ncert"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

// DefaultLifetime is that of certificates in a new network. They are renewed daily, so it outlasts
// an outage of four weeks, also for a member that was switched off for some days before it.
const DefaultLifetime = 35 * 24 * time.Hour

const minLifetime = 10 * time.Second

// Settings are what an operator may change after founding a network. Among several servers, each has its own
// Listen and Announce.
type Settings struct {
	// Listen is where the authority's host listens. Port 0 stands for a free
	// port, which is chosen once and kept, since invitations carry it.
	Listen []ma.Multiaddr
	// Announce is where members are told to dial, if not at Listen. An address that nobody could
	// dial is refused.
	Announce []ma.Multiaddr
	// CertificateLifetime is how long members can do without the authority.
	// Zero means [DefaultLifetime]. They renew after a day, or half of it if that is less.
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

// Current returns the current settings.
func Current(db *storage.DB) (s Settings, err error) {
	err = db.View(func(tx *storage.Tx) error {
		own, err := tx.Own()
		if err != nil {
			return err
		}
		state := storage.StoredSettings(tx)
		state.Listen, state.Announce = own.Listen, own.Announce
		s, err = settingsOf(state)
		return err
	})
	return s, err
}

// Configure replaces the settings. Listen takes effect in the next host, and the
// rest at once: members get new addresses, and certificates of a new lifetime, when they next check in.
func Configure(db *storage.DB, s Settings) error {
	var given pb.Settings
	if err := s.encode(&given); err != nil {
		return err
	}
	return db.Update(func(tx *storage.Tx) error {
		if err := s.checkChangedAnnounce(tx); err != nil {
			return err
		}
		registry.AllowFor(tx, storage.Lifetime(tx))
		state := storage.StoredSettings(tx)
		state.CertificateLifetime, state.Neighbourhood = given.CertificateLifetime, given.Neighbourhood
		state.DeliveryInterval, state.NoAddressCap = given.DeliveryInterval, given.NoAddressCap
		tx.Put(storage.MetaBucket, storage.SettingsKey, state)
		err := tx.ChangeOwn(func(own *pb.Settings) { own.Listen, own.Announce = given.Listen, given.Announce })
		if err != nil || !tx.Replicated() {
			return err
		}
		return Announce(tx, &given)
	})
}

func settingsOf(state *pb.Settings) (Settings, error) {
	listen, err1 := wire.DecodeAddrs(state.Listen)
	announce, err2 := wire.DecodeAddrs(state.Announce)
	return Settings{
		Listen: listen, Announce: announce,
		CertificateLifetime: time.Duration(state.CertificateLifetime) * time.Millisecond,
		Neighbourhood:       int(state.Neighbourhood),
		DeliveryInterval:    time.Duration(state.DeliveryInterval) * time.Millisecond,
		NoAddressCap:        state.NoAddressCap,
	}, errors.Join(err1, err2)
}

// Write is for the settings of a new folder.
func (s Settings) Write(state *pb.Settings) error {
	if err := s.encode(state); err != nil {
		return err
	}
	return checkAnnounce(s.Announce, s.Listen)
}

func (s Settings) encode(state *pb.Settings) error {
	lifetime := cmp.Or(s.CertificateLifetime, DefaultLifetime)
	if lifetime < minLifetime {
		return fmt.Errorf("a certificate lifetime of %v leaves no time to renew: the least is %v", lifetime, minLifetime)
	}
	side := cmp.Or(s.Neighbourhood, 4)
	interval := cmp.Or(s.DeliveryInterval, 30*time.Second)
	if side < 1 || side > ncert.MaxSide || interval < time.Second {
		return fmt.Errorf("an nCert lists 1 to %d relays on each side, and is delivered at most once a second", ncert.MaxSide)
	}
	state.Neighbourhood = uint32(side)
	state.DeliveryInterval = interval.Milliseconds()
	state.NoAddressCap = s.NoAddressCap
	if len(s.Listen) == 0 {
		return errors.New("the authority needs an address to listen on, such as /ip4/0.0.0.0/tcp/4100")
	}
	listen, err := pinPorts(s.Listen)
	if err != nil {
		return err
	}
	state.Listen = wire.EncodeAddrs(listen)
	state.Announce = wire.EncodeAddrs(s.Announce)
	state.CertificateLifetime = lifetime.Milliseconds()
	return nil
}

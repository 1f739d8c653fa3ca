// Package settings reads and reviews a repo's config: the profile, our own keys, and those of
// Kubo's that mean something else here.
//
// It has no state and no lock. A [Settings] is never changed once it has been parsed.
package settings

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/dustin/go-humanize"
	"github.com/ipfs/kubo/config"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/internal/base/limit"
	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/plugin/internal/delegated"
)

const (
	// Name is that of the plugin, its profile, its command and its folder in the repo.
	Name = "skipstone"
	// Key is where our own keys are in the config.
	Key = "Plugins.Plugins.skipstone.Config"

	maxConnsPerAddress = 1 << 16
)

// Settings are the keys under [Key], and the config that they were read from.
type Settings struct {
	Kubo *config.Config

	RecordLifetime  time.Duration
	Anonymous       bool
	FetchAhead      bool
	Shortcuts       bool
	DHT             []dht.Option
	Anon            []anon.Option
	ConnsPerAddress int
	// PublicRouters and RoutingAPI are nil unless they are set.
	PublicRouters *delegated.Routers
	RoutingAPI    ma.Multiaddr
}

// parsers take each value as text, since `ipfs config` stores a string unless it
// is given --json.
var parsers = map[string]func(s *Settings, value string) error{
	"Anonymous":  func(s *Settings, value string) error { return parseSwitch(&s.Anonymous, value) },
	"FetchAhead": func(s *Settings, value string) error { return parseSwitch(&s.FetchAhead, value) },
	"Shortcuts":  func(s *Settings, value string) error { return parseSwitch(&s.Shortcuts, value) },
	"Capacity": func(s *Settings, value string) error {
		bytes, err := humanize.ParseBytes(value)
		s.DHT = append(s.DHT, dht.WithCapacity(int64(bytes)))
		return err
	},
	"ConnectionsPerAddress": func(s *Settings, value string) (err error) {
		s.ConnsPerAddress, err = strconv.Atoi(value)
		if err != nil || s.ConnsPerAddress < 1 || s.ConnsPerAddress > maxConnsPerAddress {
			return fmt.Errorf("it must be a number from 1 to %d", maxConnsPerAddress)
		}
		return nil
	},
	"PublicRouters": func(s *Settings, value string) (err error) {
		// A JSON list, or one that a shell has taken the quotes from.
		var urls []string
		if json.Unmarshal([]byte(value), &urls) != nil {
			if strings.HasPrefix(value, "[") {
				value = strings.TrimSuffix(value[1:], "]")
			}
			urls = strings.FieldsFunc(value, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
		}
		if len(urls) > 0 {
			s.PublicRouters, err = delegated.NewRouters(urls)
		}
		return err
	},
	"RoutingAPI": func(s *Settings, value string) (err error) {
		if value == "" {
			return nil
		}
		s.RoutingAPI, err = ma.NewMultiaddr(value)
		if err == nil {
			return nil
		}
		e, err := paste.ParseEndpoint(value)
		if err != nil || !e.HasPort {
			return errors.New("it must be an address such as 127.0.0.1:8190 or /ip4/127.0.0.1/tcp/8190")
		}
		e.Host = cmp.Or(e.Host, "127.0.0.1")
		s.RoutingAPI, err = e.Multiaddr()
		return err
	},
	"Hops": func(s *Settings, value string) error {
		hops, err := strconv.Atoi(value)
		s.Anon = append(s.Anon, anon.WithHops(hops))
		return err
	},
	"RecordLifetime": func(s *Settings, value string) (err error) {
		s.RecordLifetime, err = paste.Duration(value)
		if err == nil && (s.RecordLifetime < time.Second || s.RecordLifetime > dht.MaxLifetime) {
			return fmt.Errorf("it must be between 1s and %v", dht.MaxLifetime)
		}
		s.DHT = append(s.DHT, dht.WithLifetime(s.RecordLifetime))
		return err
	},
	"MemberQuota": func(s *Settings, value string) error {
		bytes, err := humanize.ParseBytes(value)
		s.DHT = append(s.DHT, dht.WithQuota(int64(bytes)))
		return err
	},
}

func parseSwitch(on *bool, value string) (err error) {
	*on, err = strconv.ParseBool(strings.ToLower(value))
	if err != nil {
		return errors.New("it must be true or false")
	}
	return nil
}

// Parse reads our keys. With an error, it returns those that it has read before the fault.
func Parse(cfg *config.Config) (*Settings, error) {
	s := &Settings{Kubo: cfg, RecordLifetime: dht.MaxLifetime, FetchAhead: true, Shortcuts: true, ConnsPerAddress: limit.ConnsPerAddress}
	var values map[string]json.RawMessage
	raw, err := json.Marshal(cfg.Plugins.Plugins[Name].Config)
	if err != nil || json.Unmarshal(raw, &values) != nil {
		return s, fmt.Errorf("%s must be an object: reset it with `ipfs config --json %[1]s '{}'`", Key)
	}
	for _, key := range slices.Sorted(maps.Keys(values)) {
		parse := parsers[strings.TrimSpace(key)]
		if parse == nil {
			return s, fmt.Errorf("%s has an unknown key %q: the keys are %s; mend it with `ipfs config edit`",
				Key, key, strings.Join(slices.Sorted(maps.Keys(parsers)), ", "))
		}
		text := string(values[key])
		if text == "null" {
			continue
		}
		_ = json.Unmarshal(values[key], &text) // a number or a boolean is its own text
		if err := parse(s, strings.TrimSpace(text)); err != nil {
			return s, fmt.Errorf("%s.%s is %q: %w", Key, key, text, err)
		}
	}
	if s.Anonymous && s.PublicRouters != nil {
		return s, fmt.Errorf("%s has both Anonymous and PublicRouters, which would tell those routers what this node seeks: "+
			"run `ipfs config --json %[1]s.PublicRouters '[]'`", Key)
	}
	return s, nil
}

// Anonymous errs on the safe side: a node whose settings cannot be read does not
// start, and its offline commands queue nothing.
func Anonymous(cfg *config.Config) bool {
	s, err := Parse(cfg)
	return s.Anonymous || err != nil
}

// Announced returns the addresses that the operator has chosen for the node.
func Announced(cfg *config.Config) (addrs []ma.Multiaddr) {
	for _, text := range slices.Concat(cfg.Addresses.Announce, cfg.Addresses.AppendAnnounce) {
		if addr, err := ma.NewMultiaddr(text); err == nil { // Kubo refuses the others
			addrs = append(addrs, addr)
		}
	}
	return addrs
}

// Ignores reports whether Routing.IgnoreProviders has a peer, in either spelling.
func Ignores(cfg *config.Config, provider peer.ID) bool {
	return slices.ContainsFunc(cfg.Routing.IgnoreProviders, func(text string) bool {
		id, _ := peer.Decode(text) // the exchange refuses what cannot be read
		return id == provider
	})
}

// ReprovideInterval is Kubo's, unless records would expire first. Zero is never.
func (s *Settings) ReprovideInterval() time.Duration {
	return min(s.Kubo.Provide.DHT.Interval.WithDefault(config.DefaultProvideDHTInterval), s.RecordLifetime/2)
}

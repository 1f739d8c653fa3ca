package plugin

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
	settingsPath       = "Plugins.Plugins.skipstone.Config"
	maxConnsPerAddress = 1 << 16
)

// settings are the keys under settingsPath.
type settings struct {
	recordLifetime  time.Duration
	anonymous       bool
	fetchAhead      bool
	shortcuts       bool
	dht             []dht.Option
	anon            []anon.Option
	connsPerAddress int
	// public and routingAPI are nil unless they are set.
	public     *delegated.Routers
	routingAPI ma.Multiaddr
}

// parsers take each value as text, since `ipfs config` stores a string unless it
// is given --json.
var parsers = map[string]func(s *settings, value string) error{
	"Anonymous":  func(s *settings, value string) error { return parseSwitch(&s.anonymous, value) },
	"FetchAhead": func(s *settings, value string) error { return parseSwitch(&s.fetchAhead, value) },
	"Shortcuts":  func(s *settings, value string) error { return parseSwitch(&s.shortcuts, value) },
	"Capacity": func(s *settings, value string) error {
		bytes, err := humanize.ParseBytes(value)
		s.dht = append(s.dht, dht.WithCapacity(int64(bytes)))
		return err
	},
	"ConnectionsPerAddress": func(s *settings, value string) (err error) {
		if s.connsPerAddress, err = strconv.Atoi(value); err != nil || s.connsPerAddress < 1 || s.connsPerAddress > maxConnsPerAddress {
			return fmt.Errorf("it must be a number from 1 to %d", maxConnsPerAddress)
		}
		return nil
	},
	"PublicRouters": func(s *settings, value string) (err error) {
		// A JSON list, or one that a shell has taken the quotes from.
		var urls []string
		if json.Unmarshal([]byte(value), &urls) != nil {
			if strings.HasPrefix(value, "[") {
				value = strings.TrimSuffix(value[1:], "]")
			}
			urls = strings.FieldsFunc(value, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
		}
		if len(urls) > 0 {
			s.public, err = delegated.NewRouters(urls)
		}
		return err
	},
	"RoutingAPI": func(s *settings, value string) (err error) {
		if value == "" {
			return nil
		} else if s.routingAPI, err = ma.NewMultiaddr(value); err == nil {
			return nil
		}
		e, err := paste.ParseEndpoint(value)
		if err != nil || !e.HasPort {
			return errors.New("it must be an address such as 127.0.0.1:8190 or /ip4/127.0.0.1/tcp/8190")
		}
		e.Host = cmp.Or(e.Host, "127.0.0.1")
		s.routingAPI, err = e.Multiaddr()
		return err
	},
	"Hops": func(s *settings, value string) error {
		hops, err := strconv.Atoi(value)
		s.anon = append(s.anon, anon.WithHops(hops))
		return err
	},
	"RecordLifetime": func(s *settings, value string) (err error) {
		if s.recordLifetime, err = paste.Duration(value); err == nil && (s.recordLifetime < time.Second || s.recordLifetime > dht.MaxLifetime) {
			return fmt.Errorf("it must be between 1s and %v", dht.MaxLifetime)
		}
		s.dht = append(s.dht, dht.WithLifetime(s.recordLifetime))
		return err
	},
	"MemberQuota": func(s *settings, value string) error {
		bytes, err := humanize.ParseBytes(value)
		s.dht = append(s.dht, dht.WithQuota(int64(bytes)))
		return err
	},
}

func parseSwitch(on *bool, value string) (err error) {
	if *on, err = strconv.ParseBool(strings.ToLower(value)); err != nil {
		return errors.New("it must be true or false")
	}
	return nil
}

func parseSettings(cfg *config.Config) (settings, error) {
	s := settings{recordLifetime: dht.MaxLifetime, fetchAhead: true, shortcuts: true, connsPerAddress: limit.ConnsPerAddress}
	var values map[string]json.RawMessage
	raw, err := json.Marshal(cfg.Plugins.Plugins[name].Config)
	if err != nil || json.Unmarshal(raw, &values) != nil {
		return s, fmt.Errorf("%s must be an object: reset it with `ipfs config --json %[1]s '{}'`", settingsPath)
	}
	for _, key := range slices.Sorted(maps.Keys(values)) {
		parse := parsers[strings.TrimSpace(key)]
		if parse == nil {
			return s, fmt.Errorf("%s has an unknown key %q: the keys are %s; mend it with `ipfs config edit`",
				settingsPath, key, strings.Join(slices.Sorted(maps.Keys(parsers)), ", "))
		}
		text := string(values[key])
		if text == "null" {
			continue
		}
		_ = json.Unmarshal(values[key], &text) // a number or a boolean is its own text
		if err := parse(&s, strings.TrimSpace(text)); err != nil {
			return s, fmt.Errorf("%s.%s is %q: %w", settingsPath, key, text, err)
		}
	}
	if s.anonymous && s.public != nil {
		return s, fmt.Errorf("%s has both Anonymous and PublicRouters, which would tell those routers what this node seeks: "+
			"run `ipfs config --json %[1]s.PublicRouters '[]'`", settingsPath)
	}
	return s, nil
}

// anonymous errs on the safe side: a node whose settings cannot be read does not
// start, and its offline commands queue nothing.
func anonymous(cfg *config.Config) bool {
	s, err := parseSettings(cfg)
	return s.anonymous || err != nil
}

// announces reports whether the node tells others what it has.
func announces(cfg *config.Config) bool {
	return cfg.Provide.Enabled.WithDefault(config.DefaultProvideEnabled) && !anonymous(cfg)
}

func strategy(cfg *config.Config) string {
	return cmp.Or(cfg.Provide.Strategy.WithDefault(""), config.DefaultProvideStrategy)
}

// announced returns the addresses that the operator has chosen for the node.
func announced(cfg *config.Config) (addrs []ma.Multiaddr) {
	for _, text := range slices.Concat(cfg.Addresses.Announce, cfg.Addresses.AppendAnnounce) {
		if addr, err := ma.NewMultiaddr(text); err == nil { // Kubo refuses the others
			addrs = append(addrs, addr)
		}
	}
	return addrs
}

// ignores reports whether Routing.IgnoreProviders has a peer, in either spelling.
func ignores(cfg *config.Config, provider peer.ID) bool {
	return slices.ContainsFunc(cfg.Routing.IgnoreProviders, func(text string) bool {
		id, _ := peer.Decode(text) // the exchange refuses what cannot be read
		return id == provider
	})
}

// reprovideInterval is Kubo's, unless records would expire first. Zero is never.
func (s settings) reprovideInterval(cfg *config.Config) time.Duration {
	return min(cfg.Provide.DHT.Interval.WithDefault(config.DefaultProvideDHTInterval), s.recordLifetime/2)
}

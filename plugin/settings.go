package plugin

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/ipfs/kubo/config"

	"github.com/skipstone-net/skipstone/anon"
	"github.com/skipstone-net/skipstone/byzskip/dht"
)

const settingsPath = "Plugins.Plugins.skipstone.Config"

// settings are the keys under settingsPath.
type settings struct {
	recordLifetime time.Duration
	anonymous      bool
	dht            []dht.Option
	anon           []anon.Option
}

// parsers take each value as text, since `ipfs config` stores a string unless it
// is given --json.
var parsers = map[string]func(s *settings, value string) error{
	"Anonymous": func(s *settings, value string) (err error) {
		if s.anonymous, err = strconv.ParseBool(strings.ToLower(value)); err != nil {
			return errors.New("it must be true or false")
		}
		return nil
	},
	"Capacity": func(s *settings, value string) error {
		bytes, err := humanize.ParseBytes(value)
		s.dht = append(s.dht, dht.WithCapacity(int64(bytes)))
		return err
	},
	"Hops": func(s *settings, value string) error {
		hops, err := strconv.Atoi(value)
		s.anon = append(s.anon, anon.WithHops(hops))
		return err
	},
	"RecordLifetime": func(s *settings, value string) (err error) {
		if s.recordLifetime, err = time.ParseDuration(value); err == nil && (s.recordLifetime < time.Second || s.recordLifetime > dht.MaxLifetime) {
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

func parseSettings(cfg *config.Config) (settings, error) {
	s := settings{recordLifetime: dht.MaxLifetime}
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

// reprovideInterval is Kubo's, unless records would expire first. Zero is never.
func (s settings) reprovideInterval(cfg *config.Config) time.Duration {
	return min(cfg.Provide.DHT.Interval.WithDefault(config.DefaultProvideDHTInterval), s.recordLifetime/2)
}

package plugin

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/ipfs/kubo/config"

	"github.com/skipstone-net/skipstone/byzskip/dht"
)

const settingsPath = "Plugins.Plugins.skipstone.Config"

// settings are the keys under settingsPath.
type settings struct {
	recordLifetime time.Duration
	dht            []dht.Option
}

// parsers take each value as text, since `ipfs config` stores a string unless it
// is given --json.
var parsers = map[string]func(s *settings, value string) error{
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

// reprovideInterval is Kubo's, unless records would expire first. Zero is never.
func (s settings) reprovideInterval(cfg *config.Config) time.Duration {
	return min(cfg.Provide.DHT.Interval.WithDefault(config.DefaultProvideDHTInterval), s.recordLifetime/2)
}

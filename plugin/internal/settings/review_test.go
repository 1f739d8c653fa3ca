package settings

import (
	"encoding/json"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/ipfs/kubo/config"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/test"
)

// keysOf lists the leaves of a part of Kubo's config.
func keysOf(path string, t reflect.Type) (keys []string) {
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	if t.Kind() != reflect.Struct || reflect.PointerTo(t).Implements(reflect.TypeFor[json.Unmarshaler]()) {
		return []string{path}
	}
	for field := range t.Fields() {
		keys = append(keys, keysOf(path+"."+field.Name, field.Type)...)
	}
	return keys
}

// samples are values that a key's warning or refusal is about.
var samples = map[string]string{
	"Routing.Type": `"dht"`, "Routing.DelegatedRouters": `["http://localhost"]`, "Routing.LoopbackAddressesOnLanDHT": "false",
	"Routing.Routers": `{"a": {"Type": "http", "Parameters": {}}}`, "Routing.Methods": `{"provide": {"RouterName": "a"}}`,
	"Routing.IgnoreProviders": `["a"]`, "Ipns.DelegatedPublishers": `["http://localhost"]`, "Provide.Strategy": `"roots"`,
	"Provide.DHT.Interval": `"40h"`, "Provide.DHT.OfflineDelay": `"1h"`, "Provide.DHT.SendProviderRecordTimeout": `"1s"`,
	"Internal.Bitswap.ProviderSearchDelay": `"0s"`, broadcastKey + ".Enable": "false", broadcastKey + ".MaxPeers": "5",
}

// configured returns the profile's config with pairs of a key and a JSON value, or nil
// if a value does not suit its key.
func configured(keysAndValues ...string) *config.Config {
	cfg := new(config.Config)
	_ = Profile.Transform(cfg)
	for pair := range slices.Chunk(keysAndValues, 2) {
		text := pair[1]
		for _, field := range slices.Backward(strings.Split(pair[0], ".")) {
			text = fmt.Sprintf("{%q: %s}", field, text)
		}
		if json.Unmarshal([]byte(text), cfg) != nil {
			return nil
		}
	}
	return cfg
}

// verdict returns all that a daemon says of its config when it starts.
func verdict(cfg *config.Config) (warned, refused string) {
	s, err := Parse(cfg)
	if err == nil {
		err = Refuse(cfg)
	}
	if err != nil {
		return "", err.Error()
	}
	return strings.Join(s.Review(false, cfg.Ipns.UsePubsub == config.True), "\n"), ""
}

// A new version of Kubo may bring keys, and each needs a decision.
func TestTheManualSaysWhatBecomesOfEachOfKubosKeys(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	if warned, refused := verdict(configured()); warned+refused != "" {
		t.Fatalf("the profile itself gets %s%s", warned, refused)
	}
	rows := strings.Split(string(manual), "\n")
	for _, key := range slices.Concat(keysOf("Routing", reflect.TypeFor[config.Routing]()), keysOf("Provide", reflect.TypeFor[config.Provide]()),
		keysOf("Ipns", reflect.TypeFor[config.Ipns]()), keysOf("Internal.Bitswap", reflect.TypeFor[config.InternalBitswap]())) {
		i := slices.IndexFunc(rows, func(row string) bool {
			return strings.HasPrefix(row, "| `") && strings.Contains(strings.Split(row, "|")[1], "`"+key+"`")
		})
		if i < 0 {
			t.Errorf("the table lacks %s", key)
			continue
		}
		// What is said, on an open node and an anonymous one, for any of these values.
		var warned, anonymously, refused bool
		for _, value := range []string{samples[key], "true", "-1"} {
			if cfg := configured(key, value); cfg != nil {
				warning, refusal := verdict(cfg)
				anonymous, _ := verdict(configured(key, value, Key+".Anonymous", "true"))
				warned, anonymously, refused = warned || strings.Contains(warning, key), anonymously || anonymous != "", refused || refusal != ""
			}
		}
		row := strings.ToLower(strings.Split(rows[i], "|")[2])
		const onlyAnonymous = "warned of on an anonymous node"
		if strings.Contains(strings.Replace(row, onlyAnonymous, "", 1), "warn") != warned || strings.Contains(row, onlyAnonymous) && !anonymously ||
			strings.Contains(row, "refused") != refused {
			t.Errorf("%s is warned of: %t, on an anonymous node: %t, refused: %t; the manual says%s", key, warned, anonymously, refused, row)
		}
	}
}

func TestOnlyAProfileOfVersion1LosesItsSilence(t *testing.T) {
	const released = `{"Enable": true, "MaxPeers": 0}`
	for _, c := range []struct {
		control                   string
		marked, anonymous, silent bool
	}{
		{control: "null", marked: true},
		{control: released},
		{control: released, marked: true, silent: true},
		{control: `{"MaxPeers": 0}`, silent: true},
		{control: released, anonymous: true, silent: true},
		{control: `{"Enable": false}`, marked: true, anonymous: true, silent: true},
	} {
		cfg := configured(broadcastKey, c.control, Key+".Anonymous", fmt.Sprint(c.anonymous))
		if !c.marked {
			delete(cfg.Plugins.Plugins, profileMark)
		}
		if b := BroadcastControl(cfg); Silent(b) != c.silent {
			t.Errorf("%+v gives %+v", c, b)
		}
	}
}

func TestIgnoredProvidersMayBeSpelledAsCIDs(t *testing.T) {
	a, b, other := test.RandPeerIDFatal(t), test.RandPeerIDFatal(t), test.RandPeerIDFatal(t)
	cfg := configured("Routing.IgnoreProviders", fmt.Sprintf("[%q, %q]", a, peer.ToCid(b)))
	if got := []bool{Ignores(cfg, a), Ignores(cfg, b), Ignores(cfg, other)}; !slices.Equal(got, []bool{true, true, false}) {
		t.Errorf("ignored: %v", got)
	}
}

func TestWhatReachesOutsideIsNamed(t *testing.T) {
	if found := (&Settings{Kubo: configured()}).ReachesOutside(); len(found) > 0 {
		t.Errorf("the profile alone: %q", found)
	}
	someone := test.RandPeerIDFatal(t)
	for key, value := range map[string]string{
		"Bootstrap":                      `["/ip4/127.0.0.1/tcp/1"]`,
		"Peering.Peers":                  fmt.Sprintf(`[{"ID": %q}]`, someone),
		"Swarm.RelayClient.StaticRelays": `["/ip4/127.0.0.1/tcp/1"]`,
		"Pinning.RemoteServices":         `{"a": {}}`,
		"DNS.Resolvers":                  `{".": "https://127.0.0.1:1"}`,
		"HTTPRetrieval.Enabled":          "true",
		"AutoConf.Enabled":               "true",
		"AutoTLS.Enabled":                "true",
		"Discovery.MDNS.Enabled":         "true",
		"Swarm.DisableNatPortMap":        "false",
	} {
		if found := (&Settings{Kubo: configured(key, value)}).ReachesOutside(); len(found) != 1 || !strings.Contains(found[0], key) {
			t.Errorf("with %s: %q", key, found)
		}
	}
}

func TestALaterReleasesProfileIsRefused(t *testing.T) {
	cfg := configured()
	if err := checkProfile(cfg); err != nil {
		t.Fatal(err)
	}
	cfg.Plugins.Plugins[profileMark] = config.Plugin{Config: profileVersion{latestProfile + 1}}
	if err := checkProfile(cfg); err == nil || !strings.Contains(err.Error(), "upgrade") {
		t.Errorf("got %v", err)
	}
}

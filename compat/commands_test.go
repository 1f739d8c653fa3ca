package compat

import (
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// A release's commands.txt has a line for each command, flag, config key, JSON field
// and metric. The tours use them all and check what they do, so a line that no tour
// has met is either gone or no longer tested.
func TestCommands(t *testing.T) {
	t.Parallel()
	now := tour(t, tree)
	listed := breaks(t)
	for _, line := range latest(t).commands(t) {
		fault := "gone, or not reached by any tour"
		_, meant := listed[line]
		if now.used[line] || now.results[line] || meant && now.offered[line] {
			fault = ""
		}
		hold(t, line, fault)
	}
}

func (r release) commands(t *testing.T) []string {
	return entries(r.recorded(t, "commands.txt", func() string {
		s := tour(t, r.build(t))
		maps.Copy(s.results, s.offered)
		return strings.Join(slices.Sorted(maps.Keys(s.results)), "\n") + "\n"
	}))
}

// A surface is what has been seen of a build, as sets of lines of commands.txt.
type surface struct {
	// offered are the commands, flags and config keys that the build itself lists.
	offered map[string]bool
	// used are the commands, flags and config keys that have worked.
	used map[string]bool
	// results are JSON fields and metrics.
	results map[string]bool
}

func tour(t *testing.T, b rig.Build) surface {
	s := surface{map[string]bool{}, map[string]bool{}, map[string]bool{}}
	s.listSkipstone(b.Skipstone(t))
	s.listIPFS(b.Found(t))
	b.Observe = s.observe
	t.Run("authority", func(t *testing.T) { tourAuthority(t, b, s) })
	t.Run("who is who", func(t *testing.T) { tourWhoIsWho(t, b) })
	t.Run("servers", func(t *testing.T) { tourServers(t, b) })
	t.Run("stewards", func(t *testing.T) { tourStewards(t, b) })
	t.Run("node", func(t *testing.T) { tourNode(t, b, s) })
	t.Run("named keys among liars", func(t *testing.T) { tourNamedKeys(t, b, s) })
	t.Run("sim", func(t *testing.T) { tourSim(t, b) })
	t.Run("the rest", func(t *testing.T) { tourRest(t, b) })
	return s
}

var (
	helpFlag   = regexp.MustCompile(`(?m)^ +(?:-\w, )?(--[a-z-]+)`)
	configKeys = regexp.MustCompile(`the keys are ([\w, ]+)`)
)

func (s surface) listSkipstone(p rig.Program, path ...string) {
	name, help := strings.Join(append([]string{"skipstone"}, path...), " "), p.Run(append(path, "--help")...)
	s.offered[name] = true
	_, commands, isGroup := strings.Cut(help, "Available Commands:\n")
	for _, m := range helpFlag.FindAllStringSubmatch(help, -1) {
		handedDown := isGroup && (m[1] == "--dir" || m[1] == "--key")
		if m[1] != "--help" && !handedDown {
			s.offered[name+" "+m[1]] = true
		}
	}
	commands, _, _ = strings.Cut(commands, "\n\n")
	for _, line := range entries(commands) {
		s.listSkipstone(p, slices.Concat(path, strings.Fields(line)[:1])...)
	}
}

func (s surface) listIPFS(o rig.Operator) {
	p := o.Build.NewRepo(o.T)
	for _, line := range entries(strings.ReplaceAll(p.Run("commands", "--flags"), " / ", "\n")) {
		if strings.HasPrefix(line, "ipfs skipstone") {
			s.offered[line] = true
		}
	}
	p.Set("NoSuchKey", "1")
	_, complaint, _ := p.Try("daemon")
	keys := configKeys.FindStringSubmatch(complaint)
	if keys == nil {
		o.T.Fatalf("no list of config keys in: %s", complaint)
	}
	for key := range strings.SplitSeq(keys[1], ", ") {
		s.offered["config "+key] = true
	}
}

func (s surface) observe(line []string, stdout string) {
	command := line[0]
	s.used[command] = true
	for _, arg := range line[1:] {
		if longer := command + " " + arg; s.offered[longer] && arg[0] != '-' {
			command, s.used[longer] = longer, true
		} else if key, ok := strings.CutPrefix(arg, rig.ConfigPrefix); ok {
			s.used["config "+key] = true
		}
	}
	if command == "ipfs" { // one of Kubo's own
		return
	}
	for _, arg := range line[1:] {
		flag, _, _ := strings.Cut(arg, "=")
		s.used[command+" "+flag] = true
	}
	for results := json.NewDecoder(strings.NewReader(stdout)); ; {
		var result json.RawMessage
		if results.Decode(&result) != nil || result[0] != '{' && result[0] != '[' { // plain text may begin like a number
			return
		}
		s.noteFields(command+" => ", result)
	}
}

// noteFields notes the path and the type of each value that is not null.
func (s surface) noteFields(path string, raw json.RawMessage) {
	switch raw[0] {
	case '{':
		var fields map[string]json.RawMessage
		_ = json.Unmarshal(raw, &fields)
		for name, value := range fields {
			if strings.HasSuffix(path, ".Versions") { // whose keys are those of the builds
				name = "*"
			}
			s.noteFields(path+"."+name, value)
		}
	case '[':
		var items []json.RawMessage
		_ = json.Unmarshal(raw, &items)
		for _, item := range items {
			s.noteFields(path+"[]", item)
		}
	case 'n':
	case '"':
		s.results[path+" string"] = true
	case 't', 'f':
		s.results[path+" bool"] = true
	default:
		s.results[path+" number"] = true
	}
}

// scrape waits until each wanted metric at a URL is above zero, and notes all of ours.
func (s surface) scrape(t *testing.T, url string, wanted ...string) {
	t.Helper()
	for _, name := range wanted {
		rig.Eventually(t, "the metric "+name+" is above zero", func() bool {
			parser := expfmt.NewTextParser(model.UTF8Validation)
			families, err := parser.TextToMetricFamilies(strings.NewReader(httpGet(http.DefaultClient, url)))
			rig.Check(t, err)
			moved := false
			for _, family := range families {
				short, ours := strings.CutPrefix(family.GetName(), "skipstone_")
				if !ours {
					continue
				}
				line := "metric " + family.GetName()
				s.results[line+" "+strings.ToLower(family.GetType().String())] = true
				for _, m := range family.Metric {
					for _, label := range m.Label {
						s.results[line+" {"+label.GetName()+"}"] = true
					}
					moved = moved || short == name && m.GetCounter().GetValue()+m.GetGauge().GetValue()+float64(m.GetHistogram().GetSampleCount()) > 0
				}
			}
			return moved
		})
	}
}

// httpGet returns nothing if the request fails.
func httpGet(client *http.Client, url string) string {
	response, err := client.Get(url)
	if err != nil {
		return ""
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return string(body)
}

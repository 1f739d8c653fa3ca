package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// A step is a command of the manual, and the lines that it shows of its output.
type step struct {
	machine, command string
	shown            []string
}

func stepsOf(section string) (steps []step) {
	prompt := regexp.MustCompile(`^(\w+)\$ (.*)`)
	for _, block := range regexp.MustCompile("(?s)```console\n(.*?)\n```").FindAllStringSubmatch(section, -1) {
		for line := range strings.SplitSeq(block[1], "\n") {
			if m := prompt.FindStringSubmatch(line); m != nil {
				steps = append(steps, step{machine: m[1], command: m[2]})
			} else {
				steps[len(steps)-1].shown = append(steps[len(steps)-1].shown, line)
			}
		}
	}
	return steps
}

// shownIn takes … for any text, and any run of spaces for any other.
func (s step) shownIn(output string) bool {
	return !slices.ContainsFunc(s.shown, func(line string) bool {
		pattern := strings.ReplaceAll(strings.Join(strings.Fields(regexp.QuoteMeta(line)), " +"), "…", ".*")
		return !regexp.MustCompile("(?m)^ *" + pattern + "$").MatchString(output)
	})
}

// A stage runs the manual's commands. Each machine is a folder, and text files are mailed to all.
// Only the addresses differ from the manual's, to stay on loopback.
type stage struct {
	t    *testing.T
	root string
	// places are the manual's words, and ours for them.
	places []string
	// stops end what each machine has last started in the background.
	stops map[string]rig.Stop
}

func newStage(t *testing.T, places ...string) *stage {
	for _, host := range []string{"authority", "authority-2"} {
		port := devnet.FreePort()
		places = append(places, host+".example.org:4100", "localhost:"+port+" --listen 127.0.0.1:"+port)
	}
	return &stage{t, t.TempDir(), append(places, "--profile skipstone", "--profile skipstone,test"), map[string]rig.Stop{}}
}

func (s *stage) path(machine, name string) string { return filepath.Join(s.root, machine, name) }
func (s *stage) node(machine string) rig.Program  { return tree.IPFS(s.t, s.path(machine, "repo")) }

// play runs a section of a page, which must have at least so many commands.
func (s *stage) play(page, heading string, least int) {
	_, section, _ := strings.Cut(rig.Read(s.t, "../docs/"+page), heading+"\n")
	section, _, _ = strings.Cut(section, "\n##")
	steps := stepsOf(strings.NewReplacer(s.places...).Replace(section))
	rig.Equal(s.t, "the manual has the steps of "+heading, len(steps) >= least, true)
	for _, step := range steps {
		s.run(step)
	}
}

func (s *stage) run(step step) {
	t, home := s.t, s.path(step.machine, "")
	rig.Check(t, os.MkdirAll(home, 0o700))
	for _, mail := range rig.Must(filepath.Glob(s.path("post", "*"))) {
		text := rig.Read(t, mail)
		if filepath.Ext(mail) != ".db" {
			text = "Hello,\r\n\r\nhere is " + strings.TrimSpace(text) + " and it lasts 7 days.\r\n"
		}
		rig.Write(t, filepath.Join(home, filepath.Base(mail)), text)
	}
	// The binary's path becomes $0.
	shell := s.node(step.machine)
	command, background := strings.CutSuffix(step.command, " &")
	if background {
		command = "exec " + command
	}
	shell.Prefix = []string{"sh", "-c", `PATH="$(dirname "$0"):$PATH" && cd "$1" && exec 2>&1 && ` + command}
	if background {
		log := filepath.Join(home, "log")
		s.stops[step.machine] = shell.Background(rig.Must(os.Create(log)), home)
		rig.Eventually(t, step.command+" has started", func() bool { return step.shownIn(rig.Read(t, log)) })
		if strings.HasPrefix(step.command, "ipfs") { // people type more slowly than this
			s.node(step.machine).Await("it has checked in", func(s rig.Status) bool { return s.Ready && !s.CheckedIn.IsZero() })
		}
	} else if output := shell.Raw(home); !step.shownIn(output) {
		t.Fatalf("%s$ %s\nprints:\n%s\nand the manual shows:\n%s", step.machine, step.command, output, strings.Join(step.shown, "\n"))
	}
	if made := regexp.MustCompile(`(?:>|--out) (\S+)$`).FindStringSubmatch(command); made != nil {
		rig.Write(t, s.path("post", made[1]), rig.Read(t, filepath.Join(home, made[1])))
	}
}

func TestTheManualLeadsToAPrivateNetworkOfThreeOrganisations(t *testing.T) {
	t.Parallel()
	console, metrics := "127.0.0.1:"+devnet.FreePort(), "127.0.0.1:"+devnet.FreePort()
	s := newStage(t, "127.0.0.1:4180", console, "127.0.0.1:9464", metrics)
	s.play("operating.md", "## From nothing to three organisations", 21)
	node := s.node

	archive := node("archive")
	archive.Await("the museum is out", func(s rig.Status) bool { return s.Neighbours == 1 })
	later := archive.Given("the second meeting").Run("add", "-Q")
	rig.Equal(t, "what the library reads", node("library").Run("cat", later), "the second meeting")
	node("museum").Await("it knows", func(s rig.Status) bool { return !s.Ready })
	node("museum").Fails("revoked", "cat", later)

	_, page := httpGet(t, "http://"+console+"/")
	rig.Contains(t, page, "City Archive", "library-1", "revoked", "<svg")
	_, ofAuthority := httpGet(t, "http://"+metrics+"/metrics")
	checkMonitoring(t, metricsOf(archive), ofAuthority)
}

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
		return !regexp.MustCompile("(?m)^" + pattern + "$").MatchString(output)
	})
}

// Each machine is a home folder. Only the addresses differ from the manual's, to stay on loopback.
func TestTheManualLeadsToAPrivateNetworkOfThreeOrganisations(t *testing.T) {
	t.Parallel()
	_, section, _ := strings.Cut(rig.Read(t, "../docs/operating.md"), "## From nothing to three organisations")
	section, _, _ = strings.Cut(section, "\n## ")
	port, console, metrics, root := devnet.FreePort(), "127.0.0.1:"+devnet.FreePort(), "127.0.0.1:"+devnet.FreePort(), t.TempDir()
	steps := stepsOf(strings.NewReplacer(
		"authority.example.org:4100", "localhost:"+port+" --listen 127.0.0.1:"+port, "127.0.0.1:4180", console, "127.0.0.1:9464", metrics,
		"--profile skipstone", "--profile skipstone,test").Replace(section))
	rig.Equal(t, "the manual has its steps", len(steps) > 20, true)
	node := func(machine string) rig.Program { return tree.IPFS(t, filepath.Join(root, machine, "repo")) }

	for _, s := range steps {
		home := filepath.Join(root, s.machine)
		rig.Check(t, os.MkdirAll(home, 0o700))
		if mail, err := os.ReadFile(filepath.Join(root, "operator", s.machine+".txt")); err == nil {
			rig.Write(t, filepath.Join(home, s.machine+".txt"), "Hello,\r\n\r\nyour invitation is "+strings.TrimSpace(string(mail))+" and lasts 7 days.\r\n")
		}
		// The binary's path becomes $0.
		shell := node(s.machine)
		command, background := strings.CutSuffix(s.command, " &")
		if background {
			command = "exec " + command
		}
		shell.Prefix = []string{"sh", "-c", `PATH="$(dirname "$0"):$PATH" && cd "$1" && ` + command + " 2>&1"}
		if background {
			log := filepath.Join(home, "log")
			shell.Background(rig.Must(os.Create(log)), home)
			rig.Eventually(t, s.command+" has started", func() bool { return s.shownIn(rig.Read(t, log)) })
			if s.machine != "operator" { // people type more slowly than this
				node(s.machine).Await("it has checked in", func(s rig.Status) bool { return s.Ready && !s.CheckedIn.IsZero() })
			}
		} else if output := shell.Raw(home); !s.shownIn(output) {
			t.Fatalf("%s$ %s\nprints:\n%s\nand the manual shows:\n%s", s.machine, s.command, output, strings.Join(s.shown, "\n"))
		}
	}

	archive := node("archive")
	archive.Await("the museum is out", func(s rig.Status) bool { return s.Neighbours == 1 })
	later := archive.Given("the second meeting").Run("add", "-Q")
	rig.Equal(t, "what the library reads", node("library").Run("cat", later), "the second meeting")
	node("museum").Await("it knows", func(s rig.Status) bool { return !s.Ready })
	node("museum").Fails("revoked", "cat", later)

	_, page := httpGet(t, "http://"+console+"/")
	rig.Contains(t, page, "City Archive", "library-1", "revoked", "<svg")
	api := strings.Split(strings.TrimSpace(rig.Read(t, filepath.Join(archive.Repo, "api"))), "/")
	_, ofNode := httpGet(t, "http://127.0.0.1:"+api[len(api)-1]+"/debug/metrics/prometheus")
	_, ofAuthority := httpGet(t, "http://"+metrics+"/metrics")
	checkMonitoring(t, ofNode, ofAuthority)
}

package compat

import (
	"context"
	"fmt"
	"go/doc"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

const module = "github.com/skipstone-net/skipstone"

// A program is one file of a release's programs.zip, which [writePrograms] has made. Each is a package.
type program struct {
	// name is its folder in the archive.
	name string
	file string
}

func (p program) promise() string { return "go " + p.name }

// importPath is where an overlay puts the program: inside the module, so that it is built with the tree's go.mod.
func (p program) importPath() string { return module + "/compat/recorded/" + p.name }

func (r release) programs(t *testing.T) (all []program) {
	dir := t.TempDir()
	unzip(t, r.recorded(t, "programs.zip", func() string { return writePrograms(t, r.source(t)) }), dir)
	rig.Check(t, fs.WalkDir(os.DirFS(dir), ".", func(file string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			all = append(all, program{path.Dir(file), filepath.Join(dir, file)})
		}
		return err
	}))
	return all
}

// All the Go that the latest release shows compiles unchanged against the tree, and its Examples
// print what they did.
func TestGoPrograms(t *testing.T) {
	t.Parallel()
	programs, o := latest(t).programs(t), overlay{}
	for _, p := range programs {
		o.add(p)
	}
	faults := o.compile(t, programs)
	examples := map[program][]*doc.Example{}
	for _, p := range programs {
		if faults[p] == "" {
			examples[p] = doc.Examples(rig.Must(parser.ParseFile(token.NewFileSet(), p.file, nil, parser.ParseComments)))
		}
	}
	runner := o.link(t, examples)
	for _, p := range programs {
		for _, e := range examples[p] {
			faults[p] += runExample(t, runner, p, e)
		}
		hold(t, p.promise(), faults[p])
	}
}

// An overlay shows the go command files that are not in the tree.
type overlay map[string]string

// add does not name the file as a test's, so that another package can call its Examples.
func (o overlay) add(p program) {
	o[rig.Must(filepath.Abs(filepath.Join("recorded", p.name, "program.go")))] = p.file
}

func (o overlay) goCommand(t *testing.T, command string, args ...string) string {
	file := filepath.Join(t.TempDir(), "overlay.json")
	writeJSON(t, file, map[string]overlay{"Replace": o})
	return rig.Tool(t, "..", "go", append([]string{command, "-buildvcs=false", "-overlay", file}, args...)...)
}

// compile links nothing, and returns the errors of those programs that have any.
func (o overlay) compile(t *testing.T, programs []program) map[program]string {
	const format = `{{.ImportPath}} {{if not .Export}}it does not compile: {{with .Error}}{{.Err}}{{end}}{{range .DepsErrors}}{{.Err}}{{end}}{{end}}` + "\f"
	args := []string{"-e", "-export", "-f", format}
	for _, p := range programs {
		args = append(args, p.importPath())
	}
	listing := o.goCommand(t, "list", args...)
	faults := map[program]string{}
	for _, p := range programs {
		_, rest, found := strings.Cut("\n"+listing, "\n"+p.importPath()+" ")
		rig.Equal(t, "the go command lists "+p.name, found, true)
		faults[p], _, _ = strings.Cut(rest, "\f")
	}
	return faults
}

// link returns a binary that runs the Example that its argument names. It is one for all, as linking takes longer than running.
func (o overlay) link(t *testing.T, examples map[program][]*doc.Example) string {
	var imports, cases strings.Builder
	for p, inFile := range examples {
		for _, e := range inFile {
			alias := fmt.Sprint("p", imports.Len())
			fmt.Fprintf(&imports, "import %s %q\n", alias, p.importPath())
			fmt.Fprintf(&cases, "case %q: %s.Example%s()\n", p.name+" "+e.Name, alias, e.Name)
		}
	}
	dir := t.TempDir()
	main, binary := program{"runner", filepath.Join(dir, "main.go")}, filepath.Join(dir, "runner")
	rig.Write(t, main.file, fmt.Sprintf("package main\nimport \"os\"\n%sfunc main() { switch os.Args[1] {\n%s} }\n", &imports, &cases))
	o.add(main)
	o.goCommand(t, "build", "-ldflags=-s -w", "-o", binary, main.importPath())
	return binary
}

// runExample returns what is wrong, if anything. As under `go test`, one with no output is only compiled.
func runExample(t *testing.T, runner string, p program, e *doc.Example) (fault string) {
	if e.Output == "" && !e.EmptyOutput {
		return ""
	}
	ctx, cancel := context.WithTimeout(t.Context(), rig.Patience)
	defer cancel()
	var complaints strings.Builder
	cmd := exec.CommandContext(ctx, runner, p.name+" "+e.Name)
	cmd.Stderr = &complaints
	out, err := cmd.Output()
	got, want := strings.Split(strings.TrimSpace(string(out)), "\n"), strings.Split(strings.TrimSpace(e.Output), "\n")
	if e.Unordered {
		slices.Sort(got)
		slices.Sort(want)
	}
	if err != nil || !slices.Equal(got, want) {
		return fmt.Sprintf("Example%s prints %q, and should print %q (%v)\n%s", e.Name, got, want, err, &complaints)
	}
	t.Logf("%s: Example%s passes", p.name, e.Name)
	return ""
}

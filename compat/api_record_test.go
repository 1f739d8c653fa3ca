package compat

import (
	"fmt"
	"go/ast"
	"go/doc"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"maps"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// This file records the Go that a release shows.

var (
	goProgram = regexp.MustCompile("(?s)```go\n(package main\n.*?)```")
	// goName matches such as anon.Isolate and multipath.Service.Agree.
	goName = regexp.MustCompile(`\b([a-z]+)\.([A-Z]\w*)(?:\.([A-Z]\w*))?`)
)

// writePrograms returns an archive of a source tree's Examples, of the whole programs in its README
// and manual, and of a use of each name that those pages show.
func writePrograms(t *testing.T, source string) string {
	dir := t.TempDir()
	write := func(name, text string) { rig.Write(t, filepath.Join(dir, name, "program.go"), text) }
	public := publicPackages(t, source)
	for _, pkg := range public {
		folder := strings.TrimPrefix(pkg.Path(), module)
		for _, file := range rig.Must(filepath.Glob(filepath.Join(source, folder, "*_test.go"))) {
			if text := examplesIn(t, file); text != "" {
				write(path.Join("examples", folder, strings.TrimSuffix(filepath.Base(file), "_test.go")), text)
			}
		}
	}

	pages := rig.Must(filepath.Glob(filepath.Join(source, "docs", "*.md")))
	pages = append(pages, rig.Must(filepath.Glob(filepath.Join(source, "docs", "*", "*.md")))...)
	for _, page := range append(pages, filepath.Join(source, "README.md")) {
		text := rig.Read(t, page)
		for i, m := range goProgram.FindAllStringSubmatch(text, -1) {
			write(fmt.Sprintf("manual/%s-%d", strings.TrimSuffix(filepath.Base(page), ".md"), i+1), m[1])
		}
		for _, m := range goName.FindAllStringSubmatch(text, -1) {
			// Kubo has packages with the names of ours, so a name that we lack is no mistake.
			if pkg := public[m[1]]; pkg != nil && pkg.Scope().Lookup(m[2]) != nil {
				write("names/"+m[0], useOf(pkg.Scope().Lookup(m[2]), m[3]))
			}
		}
	}
	return zipOf(t, dir)
}

// publicPackages returns those that other programs may import, by their names.
func publicPackages(t *testing.T, source string) map[string]*types.Package {
	compiled := map[string]string{}
	for _, line := range entries(rig.Tool(t, source, "go", "list", "-deps", "-export", "-f", "{{.ImportPath}} {{.Export}}", "./...")) {
		pkg, file, _ := strings.Cut(line, " ")
		compiled[pkg] = file
	}
	loader := importer.ForCompiler(token.NewFileSet(), "gc", func(pkg string) (io.ReadCloser, error) { return os.Open(compiled[pkg]) })
	private := regexp.MustCompile(`/(internal|cmd|testplans|packaging|bench|e2e|compat)(/|$)`)
	public := map[string]*types.Package{}
	for importPath := range compiled {
		if strings.HasPrefix(importPath, module) && !private.MatchString(importPath) {
			pkg := rig.Must(loader.Import(importPath))
			public[pkg.Name()] = pkg
		}
	}
	return public
}

// examplesIn returns a file of Examples whole. Of a file that has tests too, it returns just the
// Examples and their imports, as the tests may use names that are not promised.
func examplesIn(t *testing.T, filename string) string {
	text, positions := rig.Read(t, filename), token.NewFileSet()
	file := rig.Must(parser.ParseFile(positions, filename, text, parser.ParseComments))
	examples := doc.Examples(file)
	if len(examples) == 0 {
		return ""
	} else if !strings.Contains(text, `"testing"`) {
		return text
	}
	verbatim := func(n ast.Node) string {
		return text[positions.Position(n.Pos()).Offset:positions.Position(n.End()).Offset]
	}
	var functions string
	for _, e := range examples {
		functions += "\nfunc Example" + e.Name + "() " + verbatim(e.Code) + "\n"
	}
	head := "package " + file.Name.Name + "\n\n"
	for _, spec := range file.Imports {
		name := path.Base(strings.Trim(spec.Path.Value, `"`))
		if spec.Name != nil {
			name = spec.Name.Name
		}
		if regexp.MustCompile(`\b` + name + `\.[A-Z]`).MatchString(functions) {
			head += "import " + verbatim(spec) + "\n"
		}
	}
	return head + functions
}

// useOf returns a package that compiles for as long as an object, or its field or method, can be used as it is now.
func useOf(object types.Object, member string) string {
	imports := map[string]bool{}
	qualify := func(pkg *types.Package) string {
		imports[fmt.Sprintf("import %s %q\n", pkg.Name(), pkg.Path())] = true
		return pkg.Name()
	}
	use := qualify(object.Pkg()) + "." + object.Name()
	var params, args, results []string
	if member != "" {
		params, use = []string{"v " + use}, "v."+member
		object, _, _ = types.LookupFieldOrMethod(object.Type(), true, object.Pkg(), member)
	}
	body := "_ = " + use
	switch object := object.(type) {
	case *types.TypeName:
		body = "var _ " + use
	case *types.Func: // a call, so that it may gain options
		signature := object.Signature()
		for param := range signature.Params().Variables() {
			args = append(args, fmt.Sprint("a", len(args)))
			params = append(params, args[len(args)-1]+" "+types.TypeString(param.Type(), qualify))
		}
		if signature.Variadic() {
			args[len(args)-1] += "..."
		}
		for result := range signature.Results().Variables() {
			results = append(results, types.TypeString(result.Type(), qualify))
		}
		body = use + "(" + strings.Join(args, ", ") + ")"
		if len(results) > 0 {
			body = "return " + body
		}
	}
	return fmt.Sprintf("package use\n\n%s\nfunc _(%s) (%s) { %s }\n",
		strings.Join(slices.Sorted(maps.Keys(imports)), ""), strings.Join(params, ", "), strings.Join(results, ", "), body)
}

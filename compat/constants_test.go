package compat

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// Redundancy hides much from TestWire, and some messages are rare. So what two versions
// must spell alike is also compared in the source: a release's constants.txt has each
// protobuf field and enum value, protocol ID and domain string.
func TestWireConstants(t *testing.T) {
	t.Parallel()
	now := constants(t, "..")
	eachRelease(t, func(t *testing.T, r release) {
		for _, line := range entries(r.recorded(t, "constants.txt", func() string {
			return strings.Join(slices.Sorted(maps.Keys(constants(t, r.source(t)))), "\n") + "\n"
		})) {
			if !now[line] {
				t.Errorf("gone or changed: %s", line)
			}
		}
	})
}

var (
	// A versioned string ends at its first space, since what follows is a format.
	versioned = regexp.MustCompile(`^"(/?skipstone/[a-z-]+/\d[\d.]*)`)
	fieldTag  = regexp.MustCompile(`protobuf:"(\w+,\d+,\w+)(?:,packed)?,name=(\w+)`)
)

func constants(t *testing.T, root string) map[string]bool {
	found := map[string]bool{}
	rig.Check(t, fs.WalkDir(os.DirFS(root), ".", func(path string, _ fs.DirEntry, err error) error {
		if path == "internal/lab" { // an attacker's copy must not stand in for the product's
			return fs.SkipDir
		}
		if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), filepath.Join(root, path), nil, 0)
		if err != nil {
			return err
		}
		proto, generated := strings.CutSuffix(filepath.Base(path), ".pb.go")
		for node := range ast.Preorder(file) {
			if literal, ok := node.(*ast.BasicLit); ok {
				if m := versioned.FindStringSubmatch(literal.Value); m != nil {
					found["string "+m[1]] = true
				}
			} else if generated {
				for _, line := range declared(node) {
					found[proto+".proto "+line] = true
				}
			}
		}
		return nil
	}))
	return found
}

// declared returns the protobuf fields or the enum value that generated code declares.
func declared(node ast.Node) (lines []string) {
	switch n := node.(type) {
	case *ast.ValueSpec:
		if _, typed := n.Type.(*ast.Ident); typed && len(n.Values) == 1 {
			if number, ok := n.Values[0].(*ast.BasicLit); ok {
				lines = append(lines, n.Names[0].Name+" = "+number.Value)
			}
		}
	case *ast.TypeSpec:
		message, ok := n.Type.(*ast.StructType)
		if !ok {
			break
		}
		for _, field := range message.Fields.List {
			if field.Tag == nil {
				continue
			}
			if m := fieldTag.FindStringSubmatch(field.Tag.Value); m != nil {
				lines = append(lines, fmt.Sprintf("%s.%s %s", n.Name, m[2], m[1]))
			}
		}
	}
	return lines
}

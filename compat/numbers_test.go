package compat

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/descriptorpb"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// A release's numbers.txt has a line for each protobuf field, enum value and reserved number. While
// its message or enum exists, a number keeps its meaning or is reserved. Files may move freely.
func TestProtobufNumbers(t *testing.T) {
	t.Parallel()
	r, now := latest(t), numbers(t, "..")
	held := 0
	for _, line := range entries(r.recorded(t, "numbers.txt", func() string { return strings.Join(numbers(t, r.source(t)), "\n") + "\n" })) {
		words := strings.Fields(line)
		owner, number := words[0], words[1]
		if !slices.ContainsFunc(now, func(l string) bool { return strings.HasPrefix(l, owner+" ") }) {
			t.Logf("gone with all of its message or enum: %s", line)
		} else if held++; !slices.Contains(now, line) && !slices.Contains(now, owner+" "+number+" reserved") {
			t.Errorf("changed, or removed and not reserved: %s", line)
		}
	}
	rig.Equal(t, "any number has been compared", held > 0, true)
}

// numbers returns the lines of numbers.txt for a source tree.
func numbers(t *testing.T, root string) []string {
	var lines numberLines
	rig.Check(t, fs.WalkDir(os.DirFS(root), ".", func(path string, _ fs.DirEntry, err error) error {
		if err == nil && strings.HasSuffix(path, ".pb.go") {
			file := descriptorIn(t, filepath.Join(root, path))
			lines.add(file.GetPackage(), file.MessageType, file.EnumType)
		}
		return err
	}))
	slices.Sort(lines)
	return lines
}

type numberLines []string

func (l *numberLines) add(scope string, messages []*descriptorpb.DescriptorProto, enums []*descriptorpb.EnumDescriptorProto) {
	note := func(owner string, number int32, meaning string) {
		*l = append(*l, fmt.Sprintf("%s.%s %d %s", scope, owner, number, meaning))
	}
	reserve := func(owner string, from, to int32) {
		const most = 100 // of a range such as "9 to max"
		for i := range min(to-from+1, most) {
			note(owner, from+i, "reserved")
		}
	}
	for _, m := range messages {
		for _, f := range m.Field {
			note(m.GetName(), f.GetNumber(), fmt.Sprint(f.GetName(), " ", f.GetLabel(), " ", f.GetType()))
		}
		for _, r := range m.ReservedRange {
			reserve(m.GetName(), r.GetStart(), r.GetEnd()-1) // a message's range excludes its end, unlike an enum's
		}
		l.add(scope+"."+m.GetName(), m.NestedType, m.EnumType)
	}
	for _, e := range enums {
		for _, v := range e.Value {
			note(e.GetName(), v.GetNumber(), v.GetName())
		}
		for _, r := range e.ReservedRange {
			reserve(e.GetName(), r.GetStart(), r.GetEnd())
		}
	}
}

// descriptorIn reads the one that generated code holds as a sum of strings.
func descriptorIn(t *testing.T, path string) *descriptorpb.FileDescriptorProto {
	var raw []byte
	for node := range ast.Preorder(rig.Must(parser.ParseFile(token.NewFileSet(), path, nil, 0))) {
		if spec, ok := node.(*ast.ValueSpec); ok && strings.HasSuffix(spec.Names[0].Name, "_rawDesc") {
			for part := range ast.Preorder(spec) {
				if literal, ok := part.(*ast.BasicLit); ok {
					raw = append(raw, rig.Must(strconv.Unquote(literal.Value))...)
				}
			}
		}
	}
	file := new(descriptorpb.FileDescriptorProto)
	rig.Check(t, proto.Unmarshal(raw, file))
	rig.Equal(t, path+" has a descriptor", file.GetPackage() != "", true)
	return file
}

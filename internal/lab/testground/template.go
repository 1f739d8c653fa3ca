package testground

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"text/template"

	"github.com/BurntSushi/toml"

	"github.com/skipstone-net/skipstone/internal/base/paste"
)

// A table is TOML of a shape that only the template knows.
type table = map[string]any

// ReadComposition reads a file as Testground does: as a Go template first, which
// sees the environment as .Env.
func ReadComposition(path string) (c Composition, err error) {
	raw, err := paste.ReadFile(path, paste.MaxFile)
	if err != nil {
		return c, err
	}
	env := map[string]string{}
	for _, pair := range os.Environ() {
		name, value, _ := strings.Cut(pair, "=")
		env[name] = value
	}
	var expanded bytes.Buffer
	t, err := template.New(filepath.Base(path)).Funcs(templateFuncs(filepath.Dir(path), env)).Parse(paste.Text(raw))
	if err == nil {
		err = t.Execute(&expanded, struct{ Env map[string]string }{env})
	}
	if err == nil {
		c, err = ParseComposition(expanded.Bytes())
	}
	if err != nil {
		return c, fmt.Errorf("%s: %w", path, err)
	}
	return c, nil
}

// templateFuncs are those that Testground gives a composition in dir.
func templateFuncs(dir string, env map[string]string) template.FuncMap {
	return template.FuncMap{
		"atoi":  strconv.Atoi,
		"split": func(list string) []string { return strings.Split(list, ",") },
		"pick":  func(from table, key string) table { return table{key: from[key]} },
		"toml": func(value any) (string, error) {
			text, err := toml.Marshal(value)
			return string(text), err
		},
		"withEnv": func(from table) table {
			with := table{}
			maps.Copy(with, from)
			with["Env"] = env
			return with
		},
		"load_resource": func(name string) (resource table, err error) {
			raw, err := paste.ReadFile(filepath.Join(dir, name), paste.MaxFile)
			if err == nil {
				_, err = toml.Decode(paste.Text(raw), &resource)
			}
			return resource, err
		},
	}
}

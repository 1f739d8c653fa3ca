package compat

import (
	"encoding/json"
	"fmt"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

func readJSON[T any](t *testing.T, path string) (v T) {
	t.Helper()
	rig.Check(t, json.Unmarshal([]byte(rig.Read(t, path)), &v))
	return v
}

func writeJSON(t *testing.T, path string, v any) {
	t.Helper()
	rig.Write(t, path, string(rig.Must(json.MarshalIndent(v, "", "  "))))
}

// leaves returns each string, number and boolean in decoded JSON, by its path.
func leaves(v any) map[string]any {
	found := map[string]any{}
	var walk func(path string, v any)
	walk = func(path string, v any) {
		switch v := v.(type) {
		case map[string]any:
			for name, field := range v {
				walk(path+"."+name, field)
			}
		case []any:
			for i, item := range v {
				walk(fmt.Sprintf("%s[%d]", path, i), item)
			}
		case nil:
		default:
			found[path] = v
		}
	}
	walk("", v)
	return found
}

// kept fails the test for each leaf that is gone or has changed. New ones may have come.
func kept(t *testing.T, what string, was, now map[string]any) {
	t.Helper()
	for path, value := range was {
		if now[path] != value {
			t.Errorf("%s: %s is %.200v, and was %.200v", what, path, fmt.Sprint(now[path]), fmt.Sprint(value))
		}
	}
}

package atomicfile_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
)

func TestAFileThatIsCutAnywhereIsDamaged(t *testing.T) {
	type file struct {
		Version int
		Secret  string
	}
	const whole = `{"Version": 1, "Secret": "hush"}`
	path := filepath.Join(t.TempDir(), "state.json")
	load := func(text string) (file, error) {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		return atomicfile.LoadJSON[file](path, 1)
	}
	damaged := []string{"{}", "null", "\x00\x00\x00\x00", whole + "hush", `{"Version": 1, "Secret": 7}`}
	for n := range len(whole) {
		damaged = append(damaged, whole[:n])
	}
	for _, text := range damaged {
		got, err := load(text)
		if !errors.Is(err, atomicfile.ErrDamaged) || got != (file{}) {
			t.Fatalf("%q: %+v, %v", text, got, err)
		}
		if message := err.Error(); !strings.HasPrefix(message, path) || strings.Contains(message, "hush") || strings.Contains(message, "\n") {
			t.Errorf("%q: %s", text, message)
		}
	}
	if got, err := load("\ufeff" + whole + "\r\n"); got.Secret != "hush" {
		t.Errorf("as an editor saves it: %+v, %v", got, err)
	}
}

package state_test

import (
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/skipstone-net/skipstone/anon/internal/state"
)

func TestWhatCouldNotBeSavedIsSavedLater(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := filepath.Join(t.TempDir(), "folder")
		path := filepath.Join(dir, "anon.json")
		s, err := state.Open(path, "network")
		if err != nil {
			t.Fatal(err)
		}
		go s.KeepSaved(t.Context())
		if err := os.WriteFile(dir, nil, 0o600); err != nil { // in the folder's way
			t.Fatal(err)
		}
		if s.Update(func(v *state.Saved) { v.SealingKey = []byte("key") }) == nil {
			t.Fatal("the save has not failed")
		}
		if err := os.Remove(dir); err != nil {
			t.Fatal(err)
		}
		time.Sleep(time.Minute)
		if again, err := state.Open(path, "network"); err != nil || string(again.Read().SealingKey) != "key" {
			t.Errorf("the key is not on disk: %v", err)
		}
	})
}

package rig

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// Patience bounds every wait. It is a guard against hanging, not a target.
const Patience = 3 * time.Minute

// Eventually waits until done holds.
func Eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	poll, deadline := time.Tick(100*time.Millisecond), time.After(Patience)
	for !done() {
		select {
		case <-poll:
		case <-deadline:
			t.Fatalf("waited in vain until %s", what)
		}
	}
}

// Must is for a step that prepares a test, and has no reason to fail.
func Must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// Check fails the test if err is not nil.
func Check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Equal fails the test unless got is want.
func Equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %.300v, want %.300v", what, fmt.Sprint(got), fmt.Sprint(want))
	}
}

// Contains fails the test unless text holds all the words.
func Contains(t *testing.T, text string, words ...string) {
	t.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			t.Fatalf("no %q in:\n%s", word, text)
		}
	}
}

// Noise returns bytes that only the seed decides.
func Noise(seed byte, size int) string {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return string(b)
}

// Read returns a file's contents.
func Read(t *testing.T, path string) string {
	t.Helper()
	raw, err := os.ReadFile(path)
	Check(t, err)
	return string(raw)
}

// Write makes a file, and its folder.
func Write(t *testing.T, path, contents string) {
	t.Helper()
	Check(t, os.MkdirAll(filepath.Dir(path), 0o700))
	Check(t, os.WriteFile(path, []byte(contents), 0o600))
}

package admission

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

func TestADamagedLedgerIsKeptAside(t *testing.T) {
	path := filepath.Join(t.TempDir(), "admission.json")
	if err := os.WriteFile(path, []byte("{"), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := openLedger(new(cert.Charter), path); err != nil {
		t.Fatal(err)
	}
	if kept, err := os.ReadFile(path + ".damaged"); string(kept) != "{" {
		t.Errorf("aside is %q, %v", kept, err)
	}
}

package skipstone_test

import (
	"path/filepath"
	"testing"

	"github.com/skipstone-net/skipstone"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

func TestReviewAThiefsInvitationCostsNothingWithoutACredential(t *testing.T) {
	for _, how := range []string{"left", "damaged"} {
		for name, forks := range map[string]bool{"without amendments": false, "with stewards of its own": true} {
			t.Run(how+", "+name, func(t *testing.T) {
				node, dir, o, thief := robbed(t, forks)
				if how == "left" {
					must(node.Router.Leave(t.Context()))
				}
				rig.Check(t, node.Close())
				if how == "damaged" {
					rig.Write(t, filepath.Join(dir, "credential.json"), "{")
				}
				fooled, err := skipstone.Start(t.Context(), dir, thief.invite(), loopback)
				if err == nil {
					t.Errorf("it has started with the thief's invitation: %v", fooled.Member.Status().Err)
					rig.Check(t, fooled.Close())
				}
				t.Logf("with the thief's invitation: %v", err)
				back, err := skipstone.Start(t.Context(), dir, o.invite(), loopback)
				if err != nil {
					t.Fatalf("a genuine invitation is now refused: %v", err)
				}
				rig.Check(t, back.Close())
			})
		}
	}
}

package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

func TestTheOperatorConfirmsInvitationsAfterARestore(t *testing.T) {
	t.Parallel()
	o := tree.Found(t)
	rig.Contains(t, o.Admin("configure"), "lifetime: 840h")
	o.Fails("unspecified", "authority", "configure", "--dir", o.Dir, "--announce", "0.0.0.0:4100")
	issued := rig.Decode[struct {
		ID              member.InvitationID
		Invitation, Org string
		Expires         time.Time
	}](o.Program, "authority", "invite", "--dir", o.Dir, "--json", "--org", "Archive", "--expires", "2d")
	rig.Equal(t, "its ID", rig.Must(member.ParseInvitation(issued.Invitation)).ID(), issued.ID)
	rig.Equal(t, "its terms", issued.Org == "Archive" && time.Until(issued.Expires).Round(time.Hour) == 48*time.Hour, true)
	o.Admin("invite", "--label", "second")
	backup := filepath.Join(t.TempDir(), "backup")
	o.Admin("backup", "--out", backup)

	o.Dir = t.TempDir()
	rig.Contains(t, o.Admin("restore", backup), "(2) are held", "confirm")
	rig.Contains(t, o.Admin("invitations"), "held")
	rig.Contains(t, o.Admin("status"), "are held")
	o.Fails("--all", "authority", "confirm", "--dir", o.Dir)
	rig.Contains(t, o.Admin("confirm", string(issued.ID)), "Confirmed", "Archive")
	o.Fails("is not held: it is open", "authority", "confirm", "--dir", o.Dir, "second", string(issued.ID))
	rig.Contains(t, o.Admin("confirm", "--all"), "second")
	rig.Contains(t, o.Admin("confirm", "--all"), "No invitation is held")
}

func TestRevokingAnOrganisationMissesNobodyAfterARestore(t *testing.T) {
	t.Parallel()
	o := tree.Found(t)
	stop := o.Serve()
	invitation, backup := o.Admin("invite", "--org", "Archive", "--uses", "2"), filepath.Join(t.TempDir(), "backup")
	rig.Must(joinAs(t, invitation))
	o.Admin("backup", "--out", backup)
	later := tree.NewRepo(t)
	later.Run("skipstone", "join", invitation)
	stop(os.Interrupt)

	o.Dir = t.TempDir()
	o.Admin("restore", backup)
	o.Serve()
	later.Daemon()
	rig.Eventually(t, "the status names it", func() bool { return strings.Contains(o.Admin("status"), "such as "+later.ID()) })
	refuses(o, "could miss some", "revoke", "--org", "Archive")
	o.Admin("label", later.ID(), "--org", "Archive")
	rig.Contains(t, o.Admin("revoke", "--org", "Archive"), "Revoked 2.")
}

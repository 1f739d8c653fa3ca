package authority_test

import (
	"encoding/json"
	"fmt"
	"testing"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// The authority lacks the revocation, as after a restore.
func TestAListInACredentialIsKept(t *testing.T) {
	for _, rejoins := range []bool{false, true} {
		t.Run(fmt.Sprint("it joins again: ", rejoins), func(t *testing.T) {
			testnet.Run(t, privately(t), func(t *testing.T, n *testnet.Net) {
				stewards, h := govern(t, n.Authority, false), bare(n)
				c, m := n.Enrol(h, authority.Terms{}), addSaver(n)
				m.stop()
				var file map[string]any
				n.Must(json.Unmarshal([]byte(rig.Read(t, m.path)), &file))
				file["Revocations"] = signedList(n.Authority.Identity(), h.ID())
				rig.Write(t, m.path, string(must(json.Marshal(file))))
				if rejoins {
					n.Must(must(member.Rejoin(t.Context(), m.Host, must(n.Authority.Invite(authority.Terms{})), m.path)).Save(m.path))
				}
				m.start()
				stewards.Enact(n.Authority, authority.Proposal{Rotate: true})
				replace(n, n.Authority)
				renewed(n)
				m.stop()
				m.start()
				rig.Equal(t, "it is still revoked", m.Node.Book().Ended(c.Certificate), true)
			})
		})
	}
}

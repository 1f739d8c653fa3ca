package cases

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// sybil has every fifth instance ask an open network for two more members than its
// address may have. The authority's own cap is off, so only the vote can stop it.
func sybil(ctx context.Context, m *participant) error {
	var s score
	ip := m.IP
	if ip.IsLoopback() {
		ip = netip.AddrFrom4([4]byte{127, 1, byte(m.Seq >> 8), byte(m.Seq)})
	}
	admitted := 0
	for i := 0; m.Seq%5 == 0 && i < m.params.PerAddress+2; i++ {
		began := time.Now()
		h, credential, err := enrol(ctx, ip, m.invitations.Public)
		m.Time("vote", began)
		if i < m.params.PerAddress {
			s.add(err == nil)
		}
		if errors.Is(err, member.ErrRefused) {
			continue
		} else if err != nil {
			return err
		}
		newcomer, err := light.Start(h, credential, light.Options{})
		if err != nil {
			return err
		}
		defer newcomer.Close()
		admitted++
		if admitted > m.params.PerAddress {
			return fmt.Errorf("%d members got in from one address", admitted)
		}
	}
	return m.judge(ctx, "admitted-within-the-limit", s)
}

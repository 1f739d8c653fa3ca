package byzskip_test

import (
	"io"
	"strings"
	"testing"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
)

func TestANodeLogsAndExportsItsComingExpiry(t *testing.T) {
	pipe := logging.NewPipeReader(logging.PipeLevel(logging.LevelError)) // what a daemon prints by default
	read := make(chan []byte)
	go func() {
		text, _ := io.ReadAll(pipe)
		read <- text
	}()
	testnet.Run(t, testnet.Config{Settings: authority.Settings{CertificateLifetime: time.Hour}}, func(t *testing.T, n *testnet.Net) {
		m := n.Add(authority.Terms{})
		exported := func() {
			t.Helper()
			rig.Equal(t, "the expiry", int64(testutil.ToFloat64(metrics.CertificateExpiry)), m.Node.Self().Expires.Unix())
			rig.Equal(t, "the renewal", int64(testutil.ToFloat64(metrics.CertificateRenewal)), m.Node.Self().RenewalDue().Unix())
		}
		away := func(d time.Duration) {
			n.Isolate(n.AuthorityHost.ID())
			time.Sleep(d)
			exported()
			n.Reconnect(n.AuthorityHost.ID())
			time.Sleep(2 * time.Minute)
			rig.Equal(t, "it has renewed", time.Until(m.Node.Self().Expires) > 55*time.Minute, true)
			exported()
		}
		away(32 * time.Minute) // which is not worth a line
		away(2 * time.Hour)
		n.Must(m.Node.Leave(t.Context()))
		time.Sleep(2 * time.Minute)
		rig.Equal(t, "the expiry of one that has left", testutil.ToFloat64(metrics.CertificateExpiry), 0)
	})
	check(pipe.Close())
	text := string(<-read)
	rig.Equal(t, "warnings", strings.Count(text, "stops working when that expires"), 1)
	rig.Equal(t, "reports of the expiry", strings.Count(text, "certificate has expired, so"), 1)
}

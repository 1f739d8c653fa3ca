package console_test

import (
	"context"
	"net/http"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/cmd/skipstone/internal/console"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/etcdtest"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	_ "github.com/skipstone-net/skipstone/internal/protocol/store/etcd"
)

type fastClock struct{}

func (fastClock) Now() time.Time { return time.Now().Add(time.Hour) }

// setClock does what only another machine could, so the authority has no API for it.
func setClock(a *authority.Authority, clock any) {
	field := reflect.ValueOf(a).Elem().FieldByName("wall")
	reflect.NewAt(field.Type(), field.Addr().UnsafePointer()).Elem().Set(reflect.ValueOf(clock))
}

// run serves until stop is called or the test ends, and returns the server's first report.
func run(t *testing.T, a *authority.Authority) (stop func(), stopped error) {
	ctx, cancel := context.WithCancel(t.Context())
	var first atomic.Pointer[error]
	var running sync.WaitGroup
	running.Go(func() { _ = a.Run(ctx, func(_ []ma.Multiaddr, stopped error) { first.CompareAndSwap(nil, &stopped) }) })
	stop = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(stop)
	rig.Eventually(t, "the server has reported", func() bool { return first.Load() != nil })
	return stop, *first.Load()
}

func TestAWrongClockAndALostEtcdAreNamed(t *testing.T) {
	t.Parallel()
	cluster, dirs := etcdtest.Start(t, 1), []string{t.TempDir(), t.TempDir()}
	settings := authority.Settings{Listen: []ma.Multiaddr{ma.StringCast(light.Loopback)}}
	rig.Must(authority.Init(dirs[0], cert.DefaultParams(), settings))
	rig.Check(t, authority.Replicate(dirs[0], authority.Etcd{Endpoints: cluster.Clients}))
	leader := rig.Must(authority.Open(dirs[0]))
	defer leader.Close()
	added := rig.Must(leader.AddServer(dirs[1], settings))
	fast := rig.Must(authority.Open(dirs[1]))
	defer fast.Close()
	setClock(fast, fastClock{})

	stopLeader, stopped := run(t, leader)
	rig.Check(t, stopped)
	stopFast, stopped := run(t, fast)
	rig.Contains(t, section(leader, "", "status"),
		"needs attention", "server "+added.ID+" does not serve", "set the clock that is wrong", added.ID+", out of step")
	rig.Contains(t, visible(markup(served{fast, stopped}, "")), "this server answers no member for now, since this machine's clock disagrees")
	stopFast()
	stopLeader()

	cluster.Kill(0)
	response, body := ask(t, "GET", serve(t, served{Authority: leader}, console.Access{}), "", "")
	rig.Equal(t, "the status", response.StatusCode, http.StatusServiceUnavailable)
	rig.Contains(t, visible(body), "cannot reach etcd", strings.TrimPrefix(cluster.Clients[0], "http://"))
}

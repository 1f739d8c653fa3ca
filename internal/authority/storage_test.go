package authority_test

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/libp2p/go-libp2p/core/host"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/etcdtest"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

func (b *bridge) Probe() (err error) {
	outside(func(func(func())) { err = b.Shared.Probe() })
	return err
}

func (r *replica) joinAt(addr ma.Multiaddr) (host.Host, *member.Credential) {
	r.addr = addr
	return r.join()
}

func TestAFullEtcdIsNamedAndBackedUpAndOutlasted(t *testing.T) {
	cluster, all := replicas(t, 1)
	server := all[0]
	must(server.Invite(authority.Terms{}))
	rig.Check(t, cluster.RaiseNoSpace(t.Context()))
	remedy := []string{"NOSPACE", "compact", "defrag", "disarm"}
	_, err := server.Invite(authority.Terms{})
	failsWith(t, err, remedy...)
	failsWith(t, must(server.Census()).Unwritable, remedy...)
	path := filepath.Join(t.TempDir(), "backup")
	rig.Equal(t, "the backup is noted", must(server.BackupFile(path)).Noted, false)
	restored := must(authority.Restore(t.TempDir(), bytes.NewReader(must(os.ReadFile(path))), true))
	rig.Equal(t, "its invitations", len(must(restored.Census()).Invitations), 1)

	server.run().await("disarm")
	rig.Check(t, cluster.MakeRoom(t.Context()))
	server.await("")
	rig.Check(t, must(server.Census()).Unwritable)
	server.join()
}

func TestARunningServerFollowsAnotherWayToEtcd(t *testing.T) {
	cluster, all := replicas(t, 1)
	server, link := all[0], etcdtest.NewLink(cluster.Clients[0])
	rig.Check(t, authority.Replicate(server.dir, authority.Etcd{Endpoints: []string{link.URL}}))
	rig.Check(t, server.Close())
	server.Authority = must(authority.Open(server.dir))
	server.run().await("")
	rig.Check(t, authority.Replicate(server.dir, authority.Etcd{Endpoints: cluster.Clients}))
	link.Close()
	rig.Eventually(t, "it writes by the new way", func() bool {
		_, err := server.Invite(authority.Terms{})
		return err == nil
	})

	path := filepath.Join(server.dir, "authority.db")
	rig.Check(t, os.Truncate(path, 8192))
	server.await(path + " is damaged")
	_, err := authority.Open(server.dir)
	failsWith(t, err, path, "add-server")
	failsWith(t, authority.Replicate(server.dir, authority.Etcd{Endpoints: cluster.Clients}), path+" is damaged")
}

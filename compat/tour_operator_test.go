package compat

import (
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// This file is the tours of how an operator watches a network, and shares it with other servers and stewards.

func tourWhoIsWho(t *testing.T, b rig.Build) {
	o := b.Found(t)
	console, password := "127.0.0.1:"+devnet.FreePort(), filepath.Join(t.TempDir(), "password")
	rig.Write(t, password, "a long password")
	o.Serve("--console", console, "--console-password-file", password, "--console-host", "console.test")

	archive, museum := b.NewRepo(t), b.NewRepo(t)
	archive.Run("skipstone", "join", o.Admin("invite", "--label", "archive-1", "--org", "Archive"))
	museum.Run("skipstone", "join", o.Admin("invite", "--label", "museum-1", "--org", "Museum"))
	o.Admin("label", "archive-1", "--label", "reading room", "--org", "Library")
	rig.Contains(t, o.Admin("members", "--json"), `"Label":"reading room","Org":"Library"`, `"Label":"museum-1","Org":"Museum"`)

	o.Admin("invite", "--client", "--label", "mislaid")
	o.Admin("cancel", "mislaid")
	rig.Equal(t, "a cancelled invitation is listed", strings.Contains(o.Admin("invitations"), "mislaid"), false)
	rig.Contains(t, o.Admin("invitations", "--all", "--json"), "mislaid", `"State":"cancelled"`)

	o.Admin("configure", "--private", "--force")
	o.Admin("backup", "--out", filepath.Join(t.TempDir(), "backup"))
	rig.Contains(t, o.Admin("status", "--json"), `"Private":true`, `"Name":"Library"`)

	page := func(host, password string) int {
		request := rig.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+console, nil))
		request.Host = host
		request.SetBasicAuth("operator", password)
		response, err := http.DefaultClient.Do(request)
		rig.Check(t, err)
		defer response.Body.Close()
		return response.StatusCode
	}
	rig.Equal(t, "the console", page("console.test", "a long password"), http.StatusOK)
	rig.Equal(t, "the console with a wrong password", page("console.test", "another"), http.StatusUnauthorized)

	rig.Contains(t, o.Admin("revoke", "--org", "library", "--dry-run"), archive.ID())
	o.Admin("revoke", "--invitation", "museum-1", "--yes")
	members := o.Admin("members")
	rig.Contains(t, members, archive.ID())
	rig.Equal(t, "the revoked member is listed", strings.Contains(members, museum.ID()), false)
	rig.Contains(t, o.Admin("log", "--json"), `"Kind":"labelled"`, `"Kind":"revoked","Peer":"`+museum.ID())
	rig.Equal(t, "the last events", strings.Count(o.Admin("log", "--json", "--last", "2"), `"Kind"`), 2)
}

func tourServers(t *testing.T, b rig.Build) {
	o := b.Found(t)
	url, certFile, keyFile := guardedEtcd(t)
	o.Admin("replicate", "--etcd", url, "--etcd-ca", certFile, "--etcd-cert", certFile, "--etcd-key", keyFile)
	second := rig.Operator{Program: o.Program, Dir: filepath.Join(t.TempDir(), "second"), Port: devnet.FreePort()}
	o.Admin("add-server", "--listen", second.Addr(), "--announce", "localhost", "--out", second.Dir)
	second.Serve()

	type server struct {
		ID, State string
		Addrs     []string
	}
	servers := func() []server {
		return rig.Decode[struct{ Servers []server }](o.Program, "authority", "status", "--dir", o.Dir, "--json").Servers
	}
	rig.Eventually(t, "the second server runs, under the name that it announces", func() bool {
		return slices.ContainsFunc(servers(), func(s server) bool { return s.State == "running" && strings.Contains(s.Addrs[0], "/localhost/") })
	})
	all := servers()
	second.Admin("remove-server", all[slices.IndexFunc(all, func(s server) bool { return s.Addrs[0] == o.Addr() })].ID)
	rig.Equal(t, "the removed server is listed", strings.Contains(second.Admin("status"), o.Addr()+"]"), false)
}

func tourStewards(t *testing.T, b rig.Build) {
	p, dir := b.Skipstone(t), t.TempDir()
	key, otherKey := filepath.Join(dir, "archive.key"), filepath.Join(dir, "museum.key")
	o := b.Found(t, "--private", "--locked", "--steward", "Archive="+p.Run("steward", "init", "--key", key), "--quorum", "1")
	stopAuthority := o.Serve()

	member, invitation := b.NewRepo(t), o.Admin("invite", "--label", "archive-1", "--org", "Archive")
	member.Fails("awaits its stewards", "skipstone", "join", invitation)
	rig.Contains(t, o.Admin("pending", "--json"), member.ID(), `"Needed":1`)
	o.Admin("apply", sign(p, key, o.Admin("pending")))
	member.Run("skipstone", "join", invitation)
	stop := member.ReadyDaemon()
	member.Await("it has checked in", func(s rig.Status) bool { return !s.CheckedIn.IsZero() })
	rig.Contains(t, ask(member, "status"), `"Private":true`, `"Locked":true`, `"Name":"Archive"`)
	stop(os.Interrupt) // so that it is sure to fall behind
	stopAuthority(os.Interrupt)

	sign(p, key, o.Admin("rotate", "--force"))
	o.Admin("decline", pending(o, "").ID)
	theft := o.Admin("rotate", "--stolen")
	p.Fails("--twice", "steward", "sign", "--key", key, "--yes", theft)
	rig.Contains(t, o.Admin("apply", "--force", p.Run("steward", "sign", "--key", key, "--yes", "--twice", theft)), "in force", "stolen")
	rig.Contains(t, o.Admin("status", "--json"), `"Amendments":2`, `"Behind":[{"Peer":"`+member.ID())

	text := o.Admin("amend", "--steward", p.Run("steward", "init", "--key", otherKey), "--quorum", "1", "--lock", "--revoke", "archive-1", "--force")
	o.Admin("apply", sign(p, key, text))
	rig.Equal(t, "the members after the stewards' revocation", o.Admin("members", "--json"), "[]")
	p.Fails("no steward", "steward", "sign", "--key", key, "--yes", o.Admin("rotate"))
}

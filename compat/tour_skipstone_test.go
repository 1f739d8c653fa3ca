package compat

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/devnet"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// This file is the tours of `skipstone`.

// unusual are flags that give each of a network's parameters but --keys a value that
// is not its default, and unusualParams what they mean.
var (
	unusual       = strings.Fields("--k 4 --alphabet 3 --keys assigned --admission open --registrars 5 --per-address 3 --epoch 12h --introduction-groups 3")
	unusualParams = cert.Params{K: 4, Alphabet: 3, OpenAdmission: true, Registrars: 5, PerAddress: 3, Epoch: 12 * time.Hour, IntroductionGroups: 3}
)

func paramsOf(t *testing.T, dir string) cert.Params {
	a, err := authority.Open(dir)
	rig.Check(t, err)
	return a.Charter().Params
}

func tourAuthority(t *testing.T, b rig.Build, s surface) {
	const elsewhere = "/ip4/127.0.0.1/tcp/1"
	o := b.Found(t, slices.Concat(unusual, strings.Fields("--announce "+elsewhere+" --lifetime 2h --neighbourhood 3 --delivery-interval 7s --no-address-cap"))...)
	rig.Equal(t, "parameters", paramsOf(t, o.Dir), unusualParams)
	rig.Contains(t, o.Admin("configure"), "listen: ["+o.Addr(), "announce: ["+elsewhere, "lifetime: 2h", "neighbourhood: 3", "delivery-interval: 7s", "no-address-cap: true")
	o.Port = devnet.FreePort()
	rig.Contains(t, o.Admin("configure", "--listen", o.Addr(), "--announce", "", "--lifetime", "3h", "--neighbourhood", "2", "--delivery-interval", "9s", "--no-address-cap=false"),
		"listen: ["+o.Addr(), "announce: []", "lifetime: 3h", "neighbourhood: 2", "delivery-interval: 9s", "no-address-cap: false")
	metrics := "127.0.0.1:" + devnet.FreePort()
	o.Serve("--metrics", metrics)

	member, second, late := b.NewRepo(t), b.NewRepo(t), b.NewRepo(t)
	twice := o.Admin("invite", "--uses", "2")
	member.Run("skipstone", "join", twice, "--enc=json")
	second.Given(twice).Run("skipstone", "join", "-")
	late.Fails("used up", "skipstone", "join", twice)
	late.Fails("expired", "skipstone", "join", o.Admin("invite", "--expires", "1ms"))
	late.Fails("vote", "skipstone", "join", o.Admin("invite", "--public"))
	rig.Contains(t, late.Run("skipstone", "join", o.Admin("invite", "--client")), "as a client")
	rig.Contains(t, o.Admin("invitations", "--json"), `"Public":true`)
	stop := member.Daemon()
	s.scrape(t, "http://"+metrics+"/metrics", "authority_requests_total", "authority_ncerts_issued_total")
	stop(os.Interrupt) // or its check-ins would change the list

	rig.Contains(t, o.Admin("members"), member.ID(), second.ID(), late.ID())
	o.Admin("revoke", second.ID())
	members := o.Admin("members", "--json")
	rig.Contains(t, members, member.ID(), late.ID())
	rig.Equal(t, "the revoked member is listed", strings.Contains(members, second.ID()), false)

	backup, fromFile, fromPipe := filepath.Join(t.TempDir(), "backup"), o, o
	fromFile.Dir, fromPipe.Dir = t.TempDir(), t.TempDir()
	o.Admin("backup", "--out", backup)
	fromFile.Admin("restore", "--complete", backup)
	fromPipe.Program = o.Given(o.Raw("authority", "backup", "--dir", o.Dir))
	fromPipe.Admin("restore", "-")
	rig.Equal(t, "members after a restore", fromFile.Admin("members", "--json"), members)
	rig.Equal(t, "members after a restore from a pipe", fromPipe.Admin("members", "--json"), members)

	plain := rig.Operator{Program: b.Skipstone(t), Dir: t.TempDir()}
	plain.Admin("init", "--announce", elsewhere)
	rig.Contains(t, plain.Admin("configure"), "/ip4/0.0.0.0/tcp/4100") // firewalls are set to it

	named := b.Found(t, "--keys", "named", "--admission", "invite")
	named.Serve()
	rig.Contains(t, b.NewRepo(t).Run("skipstone", "join", named.Admin("invite", "--key", "osaka")), cert.Key("osaka").String())
}

// An experiment is a command of the simulator, with a small base case.
type experiment struct {
	base string
	// Each of changes must give another result than the base, whose seed is fixed.
	// Those of accepted need not, at this size.
	changes, accepted string
}

const (
	overlayBase    = " --nodes 40 --k 2 --faulty 0.3"
	overlayChanges = "--nodes=50 --k=3 --alphabet=3 --faulty=0.1 --seed=2 --loss=0.1 "
	attacks        = "--attack=drop --attack=stall --attack=collude --attack=lie --attack=mixed "
)

var experiments = []experiment{
	{
		"records --records 40 --nodes 40 --k 2 --faulty 0.75",
		"--nodes=50 --k=3 --faulty=0.1 --seed=2 --records=30 --overlay=skademlia",
		"--alphabet=3 --attack=stall --shortcuts=false --detours=false --loss=0.01 --latency=5ms --churn=0 --tables=settled --readers=clients",
	},
	{
		"lookup --lookups 60" + overlayBase,
		overlayChanges + "--lookups=30 --shortcuts --attack=collude --detours=false --churn=0.1 --tables=joined --overlay=skademlia --overlay=skipgraph",
		attacks + "--latency=5ms --tables=auto --tables=settled --overlay=byzskip",
	},
	{
		"multicast --lookups 20" + overlayBase,
		overlayChanges + "--lookups=7 --range=10 --churn=0.1 --tables=joined",
		attacks + "--detours=false --latency=5ms --overlay=byzskip",
	},
	{
		"heal --nodes 20 --k 3",
		"--after=partition",
		"--nodes=24 --k=4 --alphabet=3 --faulty=0.1 --seed=2 --loss=0.01 --attack=stall --detours=false --latency=5ms --churn=0 --tables=joined --share=0.2 --after=crash --roster",
	},
	{"circuits --nodes 64 --clients 30 --circuits 20", "--nodes=128 --k=2 --alphabet=3 --faulty=0.4 --clients=20 --circuits=30 --seed=2", ""},
	{
		"admission --runs 1 --registrars 4",
		"--scheme=sr --strategy=patient --proofs=false --runs=2 --attackers=0.05 --honest-nodes=3 --registrars=5 --per-address=3 --k=3 --seed=2",
		"--scheme=srje --strategy=always --retry=50",
	},
	{
		"multipath --nodes 200 --trials 100 --faulty 0.1",
		"--overlay=symphony --overlay=chord --nodes=300 --k=3 --alphabet=3 --shares=4 --threshold=5 --faulty=0.2 --trials=50 --seed=2",
		"--overlay=byzskip --links=5",
	},
}

func tourSim(t *testing.T, b rig.Build) {
	for _, e := range experiments {
		run := func(flags ...string) string {
			return b.Skipstone(t).Run(append(strings.Fields("sim "+e.base+" --json"), flags...)...)
		}
		base := run()
		rig.Equal(t, "the result of the same seed", run("--seed=1"), base)
		for flag := range strings.FieldsSeq(e.changes) {
			if run(flag) == base {
				t.Errorf("sim %s: %s changes nothing", e.base, flag)
			}
		}
		for flag := range strings.FieldsSeq(e.accepted) {
			run(flag)
		}
	}
	rig.Contains(t, rig.Read(t, b.Skipstone(t).Run("sim", "report", "--quick", "--seed", "2", "--out", t.TempDir())), "data:image/svg")
}

func tourRest(t *testing.T, b rig.Build) {
	p := b.Skipstone(t)
	rig.Contains(t, p.Run("--version"), "skipstone version ")
	rig.Contains(t, p.Run("help", "authority"), "invite")
	for _, shell := range []string{"bash", "fish", "powershell", "zsh"} {
		rig.Contains(t, p.Run("completion", shell, "--no-descriptions"), "skipstone")
	}

	file := filepath.Join(t.TempDir(), "file")
	rig.Write(t, file, "hello")
	rig.Contains(t, p.Run("demo", file), "identical")

	// That each case passes is for the end-to-end tests to show.
	for name := range strings.FieldsSeq("provide-find byzantine churn multicast circuits hidden-service sybil") {
		p.Fails(name+" needs", "plan", "run", "--case", name, "--instances", "1")
	}
	out := t.TempDir()
	rig.Contains(t, p.Run("plan", "run", "--case", "provide-find", "--instances", "3", "--out", out,
		"--param", "k=2,faulty=0,attack=drop,detours=false,success=1,rounds=1,timeout=2m"), "3 of 3 instances passed")
	rig.Equal(t, "results are kept", len(rig.Must(os.ReadDir(out))) > 0, true)
	rig.Write(t, file, composition)
	rig.Contains(t, p.Run("plan", "run", file), "2 of 2 instances passed")
	rig.Write(t, file, composition+runs)
	rig.Contains(t, p.Run("plan", "run", file, "--run-ids", "passes"), `"passes"`, "2 of 2 instances passed")
}

const composition = `
[global]
plan = "skipstone"
case = "provide-find"
builder = "exec:go"
runner = "local:exec"
total_instances = 2

[[groups]]
id = "all"
instances = { count = 2 }
run.test_params = { k = "2" }
`

const runs = `
[[runs]]
id = "passes"
groups = [{ id = "all" }]

[[runs]]
id = "fails"
groups = [{ id = "all", test_params = { timeout = "1ns" } }]
`

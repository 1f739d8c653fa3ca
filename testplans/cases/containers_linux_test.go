package cases_test

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"syscall"
	"testing"
	"testing/cryptotest"
	"time"

	"github.com/gorilla/websocket"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/lab/testground"
	_ "github.com/skipstone-net/skipstone/internal/lab/testnet" // for -testnet.seed
	"github.com/skipstone-net/skipstone/testplans/cases"
)

const (
	containers = 8
	// The first data network of local:docker. The namespaces have no route to anything
	// else, so its public addresses lead nowhere.
	subnet, gateway = "16.0.0.0/16", "16.0.0.1"
)

// These are the cases that addresses matter to. The test starts itself again as the
// daemon, in a network namespace, and that starts it as each instance, in another.
func TestCasesPassInOnePublicSubnet(t *testing.T) {
	switch os.Getenv("SKIPSTONE_TEST_ROLE") {
	case "daemon":
		playDaemon(t)
	case "instance":
		cryptotest.SetGlobalRandom(t, rig.Must(strconv.ParseUint(os.Getenv("SEED"), 10, 64)))
		rig.Check(t, cases.Main(t.Context()))
	default:
		if out, err := isolated(t, "ip", "link", "add", "data", "type", "bridge").CombinedOutput(); err != nil {
			t.Skipf("this needs iproute2 and user namespaces: %v %s", err, out)
		}
		seed := flag.Lookup("testnet.seed").Value.String()
		t.Logf("to replay this network, give -testnet.seed %s", seed)
		only := "-test.run=^" + regexp.QuoteMeta(t.Name()) + "$"
		for _, name := range []string{"circuits", "hidden-service", "sybil"} {
			t.Run(name, func(t *testing.T) {
				daemon := isolated(t, rig.Must(os.Executable()), only, "-test.v")
				daemon.Env = append(daemon.Env, "SKIPSTONE_TEST_ROLE=daemon", "SEED="+seed, "TEST_CASE="+name)
				out, err := daemon.CombinedOutput()
				if err != nil {
					t.Fatalf("%v\n%s", err, out)
				}
				rig.Contains(t, string(out), fmt.Sprint(containers, " instances have reported success"))
			})
		}
	}
}

// isolated returns a command that is root in a new, empty network namespace.
func isolated(t *testing.T, name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), name, args...)
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "TMPDIR=" + t.TempDir()}
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNET,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
		Pdeathsig:   syscall.SIGKILL,
	}
	return cmd
}

// playDaemon does what local:docker and its sidecar do for a run.
func playDaemon(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), rig.Patience)
	defer cancel()
	shell := func(script string, args ...string) {
		rig.Tool(t, "", "sh", append([]string{"-ec", script, "sh"}, args...)...)
	}
	// A bridge with no address of its own takes a port's, and changes it when that instance
	// ends. The others could then not reach the gateway to report.
	shell(`ip link set lo up; ip link add data address 02:00:00:00:00:01 up type bridge; ip addr add $1/16 dev data`, gateway)
	service := &http.Server{Handler: testground.NewSyncService(), ReadHeaderTimeout: time.Minute}
	listener := rig.Must(net.Listen("tcp", gateway+":5050"))
	go func() { _ = service.Serve(listener) }()
	defer service.Close()
	sidecar, _, err := (&websocket.Dialer{}).DialContext(ctx, "ws://"+listener.Addr().String(), nil)
	rig.Check(t, err)
	defer sidecar.Close()
	prefix := "run:r:plan:skipstone:case:" + os.Getenv("TEST_CASE")
	send := func(request, key string) {
		rig.Check(t, sidecar.WriteMessage(websocket.TextMessage, fmt.Appendf(nil, request, prefix+key)))
	}

	var instances [containers]*exec.Cmd
	var logs [containers]bytes.Buffer
	for i := range instances {
		cmd := exec.CommandContext(ctx, "sh", "-ec", `read -r ip; ip link set lo up; ip addr add $ip/16 dev eth0; ip link set eth0 up; exec "$@"`,
			"sh", rig.Must(os.Executable()), os.Args[1])
		cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET, Pdeathsig: syscall.SIGKILL}
		cmd.Env = append(os.Environ(), "SKIPSTONE_TEST_ROLE=instance", fmt.Sprintf("SEED=%s%d", os.Getenv("SEED"), i),
			"TEST_RUN=r", "TEST_PLAN=skipstone", "TEST_GROUP_ID=all", fmt.Sprint("TEST_INSTANCE_COUNT=", containers),
			"TEST_INSTANCE_PARAMS=rounds=1", "TEST_OUTPUTS_PATH="+t.TempDir(),
			"TEST_SIDECAR=true", "TEST_SUBNET="+subnet, "SYNC_SERVICE_HOST="+gateway)
		cmd.Stdout, cmd.Stderr = &logs[i], &logs[i]
		address := rig.Must(cmd.StdinPipe())
		rig.Check(t, cmd.Start())
		instances[i] = cmd
		shell(`ip link add to$1 up master data type veth peer name eth0 netns $1`, strconv.Itoa(cmd.Process.Pid))
		rig.Must(fmt.Fprintf(address, "16.0.0.%d\n", i+2))
		send(`{"id": "ready", "signal_entry": {"state": %q}}`, ":states:network-initialized")
	}
	for i, cmd := range instances {
		if err := cmd.Wait(); err != nil {
			t.Errorf("instance %d: %v\n%s", i, err, &logs[i])
		}
	}
	if t.Failed() {
		return
	}

	// This runner takes outcomes from the sync service alone.
	send(`{"id": "events", "subscribe": {"topic": %q}}`, ":run_events")
	rig.Check(t, sidecar.SetReadDeadline(time.Now().Add(rig.Patience)))
	for reported := 0; reported < containers; {
		var r struct{ ID, Subscribe string }
		if rig.Check(t, sidecar.ReadJSON(&r)); r.ID == "events" {
			rig.Equal(t, "outcome", r.Subscribe, `{"success_event":{"group":"all"}}`)
			reported++
		}
	}
	t.Log(containers, "instances have reported success")
}

package bench

import (
	"fmt"
	"io"
	"net"
	"net/textproto"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/proxy"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
)

// torCommon keeps Tor on loopback: its own authority replaces the public ones, and
// it has no resolver to test. The default scheduler would add pauses of its own.
const torCommon = `TestingTorNetwork 1
Address 127.0.0.1
AddressDisableIPv6 1
AssumeReachable 1
ShutdownWaitLength 0
PathsNeededToBuildCircuits 0.25
ServerDNSDetectHijacking 0
ServerDNSTestAddresses ""
ServerDNSResolvConfFile /dev/null
ServerDNSAllowBrokenConfig 1
Schedulers Vanilla
Log warn stderr
`

const torRelay = `SocksPort 0
ContactInfo none
ExitRelay 1
ExitPolicyRejectPrivate 0
ExitPolicy accept 127.0.0.0/8:*,reject *:*
`

// Only full descriptors show an exit to loopback. A learnt timeout would give up the
// slowest fifth of the builds.
const torClient = `UseMicrodescriptors 0
ConfluxEnabled 0
__DisablePredictedCircuits 1
LearnCircuitBuildTimeout 0
SocksTimeout 2
`

// Tor sizes its window by the round trip, which on loopback leaves it too small.
const torAuthority = `AuthoritativeDirectory 1
ConsensusParams cc_cwnd_init=10000 cc_cwnd_min=1000
V3AuthoritativeDirectory 1
TestingV3AuthInitialVotingInterval 20
TestingV3AuthInitialVoteDelay 4
TestingV3AuthInitialDistDelay 4
V3AuthVotingInterval 20
V3AuthVoteDelay 4
V3AuthDistDelay 4
TestingDirAuthVoteExit *
TestingDirAuthVoteGuard *
`

// startTor starts an authority, four relays and a client, and returns the client's ports.
func startTor(t *testing.T) (socks, control string) {
	root, orPort, dirPort := t.TempDir(), devnet.FreePort(), devnet.FreePort()
	// Over TCP, Nagle's algorithm would add 40 ms to each event.
	socks, control = "127.0.0.1:"+devnet.FreePort(), filepath.Join(root, "client", "control")
	tor := func(name, config string, args ...string) *exec.Cmd {
		dir := filepath.Join(root, name)
		check(os.MkdirAll(dir, 0o700))
		check(os.WriteFile(filepath.Join(dir, "torrc"), fmt.Appendf(nil, "%sDataDirectory %s\nNickname %s\n%s", torCommon, dir, name, config), 0o600))
		return exec.Command("tor", append([]string{"--quiet", "--defaults-torrc", os.DevNull, "-f", filepath.Join(dir, "torrc")}, args...)...)
	}

	keys := filepath.Join(root, "authority", "keys")
	check(os.MkdirAll(keys, 0o700))
	certify := exec.Command("tor-gencert", "--create-identity-key", "--passphrase-fd", "0", "-m", "12", "-a", "127.0.0.1:"+dirPort)
	certify.Dir, certify.Stdin = keys, strings.NewReader("\n")
	check(certify.Run())
	identity := regexp.MustCompile(`fingerprint (\w+)`).FindSubmatch(must(os.ReadFile(filepath.Join(keys, "authority_certificate"))))[1]
	line := func(fingerprint string) string {
		return fmt.Sprintf("DirAuthority authority orport=%s no-v2 v3ident=%s 127.0.0.1:%s %s\n", orPort, identity, dirPort, fingerprint)
	}
	listening := "ORPort 127.0.0.1:" + orPort + "\n"
	check(tor("authority", line(strings.Repeat("f", 40))+listening+torRelay, "--list-fingerprint").Run())
	known := line(strings.Fields(string(must(os.ReadFile(filepath.Join(root, "authority", "fingerprint")))))[1])

	configs := map[string]string{
		"authority": listening + "DirPort 127.0.0.1:" + dirPort + "\n" + torRelay + torAuthority,
		"client":    "SocksPort " + socks + "\nControlPort unix:" + control + "\n" + torClient,
	}
	for i := range 4 {
		configs[fmt.Sprint("relay", i)] = "ORPort 127.0.0.1:" + devnet.FreePort() + "\n" + torRelay
	}
	for name, config := range configs {
		cmd := tor(name, known+config)
		check(cmd.Start())
		t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	}
	return socks, control
}

// measureTor returns the median time to build a circuit in ms, and a stream's MB/s.
func measureTor(t *testing.T) (build, rate float64, installed bool) {
	if _, err := exec.LookPath("tor"); err != nil {
		return 0, 0, false
	}
	socks, control := startTor(t)
	source := must(net.Listen("tcp", "127.0.0.1:0"))
	defer source.Close()
	go func() {
		for conn, err := source.Accept(); err == nil; conn, err = source.Accept() {
			go pour(conn)
		}
	}()
	dialer := must(proxy.SOCKS5("tcp", socks, nil, &net.Dialer{}))
	for began := time.Now(); ; time.Sleep(time.Second) {
		if conn, err := dialer.Dial("tcp", source.Addr().String()); err == nil && conn.Close() == nil {
			break
		} else if time.Since(began) > 3*time.Minute {
			t.Fatal("Tor's network has not come up: ", err)
		}
	}

	c := must(textproto.Dial("unix", control))
	defer c.Close()
	must(c.Cmd("AUTHENTICATE\r\nSETEVENTS CIRC"))
	builds := func() sample {
		return paced(func() bool {
			must(c.Cmd("EXTENDCIRCUIT 0"))
			for id := ""; ; {
				switch words := append(strings.Fields(must(c.ReadLine())), "", "", ""); {
				case words[1] == "EXTENDED":
					id = words[2]
				case words[0] == "551":
					return false
				case words[1] == "CIRC" && words[2] == id && (words[3] == "BUILT" || words[3] == "FAILED"):
					return words[3] == "BUILT" && strings.Count(words[4], ",") == 2
				}
			}
		})
	}
	builds() // opens the connections
	build = builds().all("Tor's builds").median()
	// Its rate differs widely from one circuit to the next, so it gets its best.
	for i := range 4 {
		isolated := must(proxy.SOCKS5("tcp", socks, &proxy.Auth{User: fmt.Sprint(i), Password: "none"}, &net.Dialer{}))
		rate = max(rate, rateOf(func() io.ReadCloser { return must(isolated.Dial("tcp", source.Addr().String())) }))
	}
	return build, rate, true
}

package bench

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"net/textproto"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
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

// Tor sizes its window by the round trip, which on loopback leaves it too small, and shrinks it
// when relays wait for the cores. So it gets the widest that it takes.
const torAuthority = `AuthoritativeDirectory 1
ConsensusParams cc_alg=2 cc_cwnd_init=10000 cc_cwnd_min=1000 cc_ss_max=10000 cc_vegas_alpha_exit=1000 cc_vegas_beta_exit=1000 cc_vegas_gamma_exit=1000 cc_vegas_delta_exit=10000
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
func (s setting) startTor(t *testing.T) (socks, control string) {
	orPort := func() (public, config string) {
		listener := "127.0.0.1:" + devnet.FreePort()
		if public = s.reach(t, listener); public == listener {
			return public, "ORPort " + listener + "\n"
		}
		return public, "ORPort " + public + " NoListen\nORPort " + listener + " NoAdvertise\n"
	}
	root, dirPort := t.TempDir(), devnet.FreePort()
	public, listening := orPort()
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
		return fmt.Sprintf("DirAuthority authority orport=%s no-v2 v3ident=%s 127.0.0.1:%s %s\n", strings.TrimPrefix(public, "127.0.0.1:"), identity, dirPort, fingerprint)
	}
	check(tor("authority", line(strings.Repeat("f", 40))+listening+torRelay, "--list-fingerprint").Run())
	known := line(strings.Fields(string(must(os.ReadFile(filepath.Join(root, "authority", "fingerprint")))))[1])

	configs := map[string]string{
		"authority": listening + "DirPort 127.0.0.1:" + dirPort + "\n" + torRelay + torAuthority,
		"client":    "SocksPort " + socks + "\nControlPort unix:" + control + "\n" + torClient,
	}
	for i := range 4 {
		_, listening := orPort()
		configs[fmt.Sprint("relay", i)] = listening + torRelay
	}
	for name, config := range configs {
		// Tor ends by itself once we are gone, as after a panic or a kill, which run no cleanup.
		cmd := tor(name, known+config, "__OwningControllerProcess", strconv.Itoa(os.Getpid()))
		check(cmd.Start())
		t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	}
	return socks, control
}

// A patient connection lets the reader hang up first. Tor can lose the end of a stream that
// its source has closed.
type patient struct{ net.Conn }

func (p patient) Close() error {
	_, _ = io.Copy(io.Discard, p.Conn)
	return p.Conn.Close()
}

// untilTorIs waits for what a network that is still coming up may refuse.
func untilTorIs(t *testing.T, what string, try func() error) {
	for began := time.Now(); ; time.Sleep(time.Second) {
		if err := try(); err == nil {
			return
		} else if time.Since(began) > 3*time.Minute {
			t.Fatalf("Tor's network is not %s: %v", what, err)
		}
	}
}

// buildInTor has a client build a circuit of three relays, by its control port.
func buildInTor(control *textproto.Conn) error {
	if _, err := control.Cmd("EXTENDCIRCUIT 0"); err != nil {
		return err
	}
	for id := ""; ; {
		line, err := control.ReadLine()
		switch words := append(strings.Fields(line), "", "", "", "", ""); {
		case err != nil:
			return err
		case words[1] == "EXTENDED":
			id = words[2]
		case words[1] != "CIRC" && strings.HasPrefix(line, "5"):
			return errors.New(line)
		case words[1] != "CIRC" || words[2] != id:
		case words[3] == "BUILT" && strings.Count(words[4], ",") == 2:
			return nil
		case words[3] == "BUILT", words[3] == "FAILED", words[3] == "CLOSED":
			return errors.New(line)
		}
	}
}

// measureTor counts none of Tor's failures against it: its directory changes every 20 s here.
func (s setting) measureTor(t *testing.T) (tor figures) {
	if _, err := exec.LookPath("tor"); err != nil {
		note("Tor was skipped %s: install tor to compare with it.", s.name)
		t.SkipNow()
	}
	socks, controlPath := s.startTor(t)
	source := must(net.Listen("tcp", "127.0.0.1:0"))
	defer source.Close()
	go func() {
		for conn, err := source.Accept(); err == nil; conn, err = source.Accept() {
			go pour(patient{conn})
		}
	}()
	// Each user has a circuit of its own.
	download := func(user int) (net.Conn, error) {
		return must(proxy.SOCKS5("tcp", socks, &proxy.Auth{User: fmt.Sprint(user), Password: "none"}, &net.Dialer{})).Dial("tcp", source.Addr().String())
	}
	reach := func(user int) {
		untilTorIs(t, "carrying streams", func() error {
			conn, err := download(user)
			if err != nil {
				return err
			}
			return conn.Close()
		})
	}
	reach(-1)

	control := must(textproto.Dial("unix", controlPath))
	defer control.Close()
	must(control.Cmd("AUTHENTICATE\r\nSETEVENTS CIRC"))
	for range 15 { // opens the connections
		untilTorIs(t, "building circuits", func() error { return buildInTor(control) })
	}
	untilTorIs(t, "building all its circuits", func() (failed error) {
		tor.build = s.paced(func() bool {
			failed = cmp.Or(failed, buildInTor(control))
			return failed == nil
		}).median()
		return failed
	})

	// Its rate differs widely from one circuit to the next, so it gets its best.
	for user := range s.torTrials {
		reach(user) // builds the circuit, which is not timed
		rate, err := s.rateOf(func() (io.ReadCloser, error) { return download(user) })
		if err != nil {
			t.Log("one of Tor's circuits has failed: ", err)
		}
		tor.rate = max(tor.rate, rate)
	}
	if tor.rate == 0 {
		t.Fatal("none of Tor's circuits has carried its downloads")
	}
	return tor
}

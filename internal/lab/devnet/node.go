package devnet

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/skipstone-net/skipstone/internal/base/atomicfile"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// FindIPFS returns the path of our ipfs: beside this program, or else on PATH.
func FindIPFS() (string, error) {
	const remedy = "build ours with `make build` or `go install ./cmd/...`, and keep it beside skipstone"
	self, _ := os.Executable()
	path, err := exec.LookPath(filepath.Join(filepath.Dir(self), "ipfs"))
	if err != nil {
		if path, err = exec.LookPath("ipfs"); err != nil {
			return "", errors.New("there is no ipfs beside this program or on PATH: " + remedy)
		}
	}
	out, err := exec.Command(path, "skipstone", "--help").Output()
	if err != nil || !bytes.Contains(out, []byte("Skipstone")) {
		return "", fmt.Errorf("%s is stock Kubo, without the Skipstone plugin: %s", path, remedy)
	}
	return filepath.Abs(path)
}

// A Node is a Kubo repo, and the binary that runs it.
type Node struct{ Binary, Repo string }

// Command returns an ipfs command on the node's repo.
func (n Node) Command(ctx context.Context, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, n.Binary, args...)
	cmd.Env = append(os.Environ(), "IPFS_PATH="+n.Repo)
	return cmd
}

// Run runs an ipfs command, and returns its standard output without outer spaces.
func (n Node) Run(ctx context.Context, stdin io.Reader, args ...string) (string, error) {
	cmd := n.Command(ctx, args...)
	cmd.Stdin = stdin
	out, err := cmd.Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && ctx.Err() == nil {
		err = errors.New(strings.TrimSpace(string(exit.Stderr)))
	}
	if err != nil {
		return "", fmt.Errorf("ipfs %s on %s: %w", args[0], filepath.Base(n.Repo), errors.Join(ctx.Err(), err))
	}
	return strings.TrimSpace(string(out)), nil
}

// Init makes a repo that listens on loopback alone, at ports that it keeps.
func (n Node) Init(ctx context.Context) error {
	if _, err := n.Run(ctx, nil, "init", "--profile", "test,skipstone"); err != nil {
		return err
	}
	return n.PinPorts()
}

// PinPorts gives the repo free ports on loopback.
func (n Node) PinPorts() error {
	return n.Configure("Addresses", fmt.Sprintf(`{"Swarm": ["%[1]s%[2]s"], "API": "%[1]s%[3]s", "Gateway": "%[1]s%[4]s"}`,
		"/ip4/127.0.0.1/tcp/", FreePort(), FreePort(), FreePort()))
}

// NoBroadcast, as the value of BroadcastKey, leaves Bitswap only the providers that routing finds.
const (
	BroadcastKey = "Internal.Bitswap.BroadcastControl"
	NoBroadcast  = `{"MaxPeers": 0}`
)

// Configure is `ipfs config --json`, without the cost of a process.
func (n Node) Configure(key, value string) error {
	path := filepath.Join(n.Repo, "config")
	raw, err := os.ReadFile(path)
	if err == nil {
		raw, err = withKey(raw, key, json.RawMessage(value))
	}
	if err != nil {
		return fmt.Errorf("setting %s: %w", key, err)
	}
	return atomicfile.Write(path, raw)
}

func withKey(object json.RawMessage, key string, value json.RawMessage) (_ json.RawMessage, err error) {
	fields := map[string]json.RawMessage{}
	if len(object) > 0 && string(object) != "null" {
		err = json.Unmarshal(object, &fields)
	}
	first, rest, nested := strings.Cut(key, ".")
	if nested && err == nil {
		value, err = withKey(fields[first], rest, value)
	}
	if err != nil {
		return nil, err
	}
	fields[first] = value
	return json.MarshalIndent(fields, "", "  ")
}

// Peer returns the node's peer ID.
func (n Node) Peer() (peer.ID, error) {
	raw, err := os.ReadFile(filepath.Join(n.Repo, "config"))
	if err != nil {
		return "", err
	}
	var config struct{ Identity struct{ PeerID peer.ID } }
	err = json.Unmarshal(raw, &config)
	return config.Identity.PeerID, err
}

// Join passes the invitation where other users of the machine cannot see it.
func (n Node) Join(ctx context.Context, invitation member.Invitation) error {
	_, err := n.Run(ctx, strings.NewReader(invitation.Encode()), "skipstone", "join", "-")
	return err
}

// Joined returns nil if the daemon is up and its first join has ended, even if
// it has found nobody.
func (n Node) Joined(ctx context.Context) error {
	var status struct {
		Ready    bool
		Problems []string
	}
	if err := Call(ctx, n, &status, "skipstone/status"); err != nil {
		return err
	}
	if !status.Ready && len(status.Problems) == 0 {
		return fmt.Errorf("%s is still joining", filepath.Base(n.Repo))
	}
	return nil
}

// Call asks a node's running daemon for an RPC route, which is far quicker than a
// command.
func Call[T any](ctx context.Context, n Node, result *T, route string, args ...string) error {
	raw, err := os.ReadFile(filepath.Join(n.Repo, "api"))
	if err != nil {
		return fmt.Errorf("%s is not running", filepath.Base(n.Repo))
	}
	addr, err := ma.NewMultiaddr(strings.TrimSpace(string(raw)))
	if err != nil {
		return err
	}
	_, hostPort, err := manet.DialArgs(addr)
	if err != nil {
		return err
	}
	return post(ctx, "http://"+hostPort+"/api/v0/"+route+"?"+url.Values{"arg": args}.Encode(), result)
}

func post[T any](ctx context.Context, url string, result *T) error {
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, url, nil)
	if err != nil {
		return err
	}
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		var failure struct{ Message string }
		_ = json.NewDecoder(response.Body).Decode(&failure)
		return fmt.Errorf("%s: %s", response.Status, failure.Message)
	}
	return json.NewDecoder(response.Body).Decode(result)
}

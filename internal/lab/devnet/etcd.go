package devnet

import (
	"errors"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// A Cluster is the layout of etcd's members on loopback.
type Cluster struct {
	Binary string
	// Clients and Peers have a URL for each member. Advertised is where the others reach its Peers.
	Clients, Peers, Advertised []string
}

// NewCluster chooses the ports of so many members.
func NewCluster(binary string, members int) Cluster {
	c := Cluster{Binary: binary}
	for range members {
		c.Clients, c.Peers = append(c.Clients, "http://127.0.0.1:"+FreePort()), append(c.Peers, "http://127.0.0.1:"+FreePort())
	}
	c.Advertised = slices.Clone(c.Peers)
	return c
}

// Names returns those of the members.
func (c Cluster) Names() (names []string) {
	for i := range c.Clients {
		names = append(names, "etcd-"+strconv.Itoa(i))
	}
	return names
}

// Command returns what runs a member, for the first time or again.
func (c Cluster) Command(i int, dir string, flags ...string) *exec.Cmd {
	var all []string
	for j, name := range c.Names() {
		all = append(all, name+"="+c.Advertised[j])
	}
	cmd := exec.Command(c.Binary, append([]string{
		"--name", c.Names()[i], "--data-dir", dir, "--initial-cluster", strings.Join(all, ","),
		"--listen-client-urls", c.Clients[i], "--advertise-client-urls", c.Clients[i],
		"--listen-peer-urls", c.Peers[i], "--initial-advertise-peer-urls", c.Advertised[i],
		"--auto-compaction-retention", "1h", "--pre-vote",
	}, flags...)...)
	// These would configure it too, perhaps to listen beyond loopback.
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool {
		return strings.HasPrefix(v, "ETCD_") && !strings.HasPrefix(v, "ETCD_UNSUPPORTED_ARCH=")
	})
	return cmd
}

// Listening returns nil once a member has opened its port, which it does before it has a quorum.
func (c Cluster) Listening(i int) error {
	_, address, _ := strings.Cut(c.Clients[i], "://")
	conn, err := net.Dial("tcp", address)
	if err != nil {
		return err
	}
	return conn.Close()
}

// findEtcd prefers the one that `make etcd` builds, in tools beside this program.
func findEtcd() (string, error) {
	self, _ := os.Executable() // without it, there is still the PATH
	for _, candidate := range []string{filepath.Join(filepath.Dir(self), "tools", "etcd"), "etcd"} {
		if path, err := exec.LookPath(candidate); err == nil {
			return filepath.Abs(path)
		}
	}
	return "", errors.New("--servers needs etcd on the PATH: install it, as with `apt install etcd-server`, or run `make etcd`")
}

package authority_test

import (
	"context"
	"io"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/lab/testnet"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

const echoProtocol = "/echo/1.0.0"

// privately is a network with the default settings, whose hosts are fenced and echo.
func privately(t *testing.T) testnet.Config {
	if *onEtcd {
		t.Skip("this authority is in a folder")
	}
	return testnet.Config{
		Authority: must(authority.Init(t.TempDir(), cert.DefaultParams(), authority.Settings{Listen: testnet.AuthorityAddrs})),
		Wrap: func(h host.Host) host.Host {
			h = testnet.Fenced(h)
			h.SetStreamHandler(echoProtocol, func(s network.Stream) {
				_, _ = io.Copy(s, s)
				_ = s.Close()
			})
			return h
		},
	}
}

// bare returns a host without a fence, for a peer that does not police itself.
func bare(n *testnet.Net) host.Host {
	key, _, err := crypto.GenerateEd25519Key(nil)
	n.Must(err)
	return n.HostWith(key)
}

func echoed(from, to host.Host) bool {
	ctx, cancel := context.WithTimeout(context.Background(), 20*time.Second)
	defer cancel()
	s, err := frame.Open(ctx, from, *host.InfoFromHost(to), echoProtocol)
	if err != nil {
		return false
	}
	defer func() { _ = s.Reset() }()
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()
	if _, err = s.Write([]byte{1}); err == nil {
		_, err = s.Read(make([]byte, 1))
	}
	return err == nil
}

// A saver is a member with files.
type saver struct {
	*light.Member
	n       *testnet.Net
	path    string
	options light.Options
}

func addSaver(n *testnet.Net) *saver {
	s, h := &saver{n: n}, n.Host()
	s.path, s.options = saving(n.T)
	s.Member = n.Start(h, n.Enrol(h, authority.Terms{}), s.options)
	return s
}

func (s *saver) stop() { s.n.Stop(s.Member) }
func (s *saver) start() {
	s.Member = s.n.Start(s.Host, must(member.LoadCredential(s.path)), s.options)
}

package etcd_test

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"math/big"
	"net"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.etcd.io/etcd/client/pkg/v3/transport"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/skipstone-net/skipstone/internal/lab/etcdtest"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
	"github.com/skipstone-net/skipstone/internal/protocol/store/etcd"
)

// issue writes a new certificate for loopback, which is its own authority.
func issue(t *testing.T, dir string, life time.Duration) store.Remote {
	key := rig.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	self := &x509.Certificate{
		SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(life), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageDigitalSignature,
	}
	r := store.Remote{Prefix: prefix, CA: filepath.Join(dir, "ca.pem"), Cert: filepath.Join(dir, "cert.pem"), Key: filepath.Join(dir, "key.pem")}
	write := func(path, kind string, der []byte) {
		rig.Write(t, path, string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
	}
	signed := rig.Must(x509.CreateCertificate(rand.Reader, self, self, key.Public(), key))
	write(r.CA, "CERTIFICATE", signed)
	write(r.Cert, "CERTIFICATE", signed)
	write(r.Key, "PRIVATE KEY", rig.Must(x509.MarshalPKCS8PrivateKey(key)))
	return r
}

func TestClientCertificatesAndTheirReplacement(t *testing.T) {
	t.Parallel()
	dir, ours := t.TempDir(), issue(t, t.TempDir(), time.Hour)
	theirs := issue(t, dir, time.Hour)
	copyAsAnEditorWould := func() {
		for from, to := range map[string]string{theirs.CA: ours.CA, theirs.Cert: ours.Cert, theirs.Key: ours.Key} {
			rig.Write(t, to, "\ufeff"+strings.ReplaceAll(rig.Read(t, from), "\n", "\r\n"))
		}
	}
	copyAsAnEditorWould()
	c := rig.Must(etcdtest.Plan(dir, 1, "--cert-file", theirs.Cert, "--key-file", theirs.Key, "--trusted-ca-file", theirs.CA, "--client-cert-auth"))
	defer c.Close()
	c.Clients[0] = strings.Replace(c.Clients[0], "http", "https", 1)
	files := transport.TLSInfo{TrustedCAFile: theirs.CA, CertFile: theirs.Cert, KeyFile: theirs.Key}
	rig.Check(t, c.Run(clientv3.Config{TLS: rig.Must(files.ClientConfig())}))

	ours.Endpoints = c.Clients
	with := rig.Must(etcd.Open(ours))
	defer with.Close()
	rig.Check(t, with.Fill(add("a")))

	without := rig.Must(etcd.Open(store.Remote{Endpoints: c.Clients, Prefix: prefix, CA: ours.CA}))
	defer without.Close()
	awaitRefusal(t, without, "latest balancer error")

	c.Kill(0)
	issue(t, dir, time.Hour)
	c.Restart(0)
	awaitRefusal(t, with, "unknown authority")
	copyAsAnEditorWould()
	rig.Equal(t, "the state", read(t, with), "a")
}

func awaitRefusal(t *testing.T, s *etcd.Store, words string) {
	t.Helper()
	rig.Eventually(t, "the error says: "+words, func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), 500*time.Millisecond)
		defer cancel()
		err := s.Reach(ctx)
		rig.Equal(t, "it is out of reach", errors.Is(err, store.ErrUnreachable), true)
		return strings.Contains(err.Error(), words)
	})
}

func TestABadTLSFileIsNamed(t *testing.T) {
	refused := func(r store.Remote, words ...string) {
		t.Helper()
		_, err := etcd.Open(r)
		rig.Equal(t, "it is refused", err != nil, true)
		rig.Contains(t, err.Error(), append(words, "put a good PEM file there")...)
	}
	r, expired := issue(t, t.TempDir(), time.Hour), issue(t, t.TempDir(), -time.Hour)
	refused(expired, expired.Cert, "expired")
	for path, other := range map[string]string{r.CA: r.Key, r.Cert: expired.Cert, r.Key: expired.Key} {
		good := rig.Read(t, path)
		for _, bad := range []string{"", good[:len(good)/2], good + good[:len(good)/2], good + strings.Repeat("\n", 1<<20), rig.Read(t, other)} {
			rig.Write(t, path, bad)
			refused(r, path)
		}
		rig.Write(t, path, good)
	}
}

package compat

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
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
)

// A fixture has etcd's keys and values, since etcd's own files are large, and are not our format.
type etcdEntry struct {
	Key   string
	Value []byte
}

func saveEtcd(t *testing.T, c *etcdtest.Cluster, path string) {
	var entries []etcdEntry
	for _, kv := range rig.Must(c.Client.Get(t.Context(), "/skipstone/", clientv3.WithPrefix())).Kvs {
		if kv.Lease == 0 { // the others are of the election
			entries = append(entries, etcdEntry{string(kv.Key), kv.Value})
		}
	}
	writeJSON(t, path, entries)
}

// loadEtcd starts an etcd that holds what saveEtcd has written.
func loadEtcd(t *testing.T, path string) *etcdtest.Cluster {
	c := etcdtest.Start(t, 1)
	for _, entry := range readJSON[[]etcdEntry](t, path) {
		_, err := c.Client.Put(t.Context(), entry.Key, string(entry.Value))
		rig.Check(t, err)
	}
	return c
}

// guardedEtcd starts an etcd that demands a client certificate. One certificate is the CA's, its own and the client's.
func guardedEtcd(t *testing.T) (url, certFile, keyFile string) {
	dir, key := t.TempDir(), rig.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	self := &x509.Certificate{
		SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageDigitalSignature,
	}
	certFile, keyFile = filepath.Join(dir, "cert.pem"), filepath.Join(dir, "key.pem")
	rig.Write(t, certFile, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: rig.Must(x509.CreateCertificate(rand.Reader, self, self, key.Public(), key))})))
	rig.Write(t, keyFile, string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: rig.Must(x509.MarshalPKCS8PrivateKey(key))})))
	c := rig.Must(etcdtest.Plan(dir, 1, "--cert-file", certFile, "--key-file", keyFile, "--trusted-ca-file", certFile, "--client-cert-auth"))
	t.Cleanup(c.Close)
	c.Clients[0] = strings.Replace(c.Clients[0], "http", "https", 1)
	rig.Check(t, c.Run(clientv3.Config{TLS: rig.Must(transport.TLSInfo{TrustedCAFile: certFile, CertFile: certFile, KeyFile: keyFile}.ClientConfig())}))
	return c.Clients[0], certFile, keyFile
}

package etcd

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"google.golang.org/grpc/credentials"

	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/protocol/store"
)

// freshTLS reads the files for each handshake. Etcd's client would read the CA's only once.
type freshTLS struct {
	credentials.TransportCredentials
	files store.Remote
}

func (f freshTLS) ClientHandshake(ctx context.Context, server string, conn net.Conn) (net.Conn, credentials.AuthInfo, error) {
	cfg, err := loadTLS(f.files)
	if err != nil {
		return nil, nil, err
	}
	return credentials.NewTLS(cfg).ClientHandshake(ctx, server, conn)
}

func (f freshTLS) Clone() credentials.TransportCredentials { return f }

func loadTLS(r store.Remote) (*tls.Config, error) {
	cfg := &tls.Config{MinVersion: tls.VersionTLS12}
	if r.CA != "" {
		authorities, err := readPEM(r.CA)
		if err != nil {
			return nil, unusable(r.CA, err)
		}
		cfg.RootCAs = x509.NewCertPool()
		if !cfg.RootCAs.AppendCertsFromPEM(authorities) {
			return nil, unusable(r.CA, errors.New("it holds no certificate"))
		}
	}
	if r.Cert+r.Key == "" {
		return cfg, nil
	}
	chain, err := readPEM(r.Cert)
	if err != nil {
		return nil, unusable(r.Cert, err)
	}
	key, err := readPEM(r.Key)
	if err != nil {
		return nil, unusable(r.Key, err)
	}
	pair, err := tls.X509KeyPair(chain, key)
	if err != nil {
		return nil, unusable(r.Cert+" with "+r.Key, err)
	}
	if time.Now().After(pair.Leaf.NotAfter) { // for which etcd would only hang up
		return nil, unusable(r.Cert, fmt.Errorf("it expired at %s", pair.Leaf.NotAfter.Format(time.RFC3339)))
	}
	cfg.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &pair, nil }
	return cfg, nil
}

// unusable does not wrap the cause, lest a missing file be taken for a missing authority.
func unusable(path string, cause error) error {
	return fmt.Errorf("%s is no good for TLS to etcd (%s): put a good PEM file there, or name another with `skipstone authority replicate`",
		path, cause.Error())
}

// readPEM returns a file whose blocks are all whole.
func readPEM(path string) ([]byte, error) {
	raw, err := paste.ReadFile(path, paste.MaxFile) // which has room for a system's whole bundle of authorities
	if err != nil {
		return nil, err
	}
	text, blocks := paste.Text(raw), 0
	for block, rest := pem.Decode([]byte(text)); block != nil; block, rest = pem.Decode(rest) {
		blocks++
	}
	if blocks == 0 || blocks != strings.Count(text, "-----BEGIN") {
		return nil, errors.New("it is empty, cut short or not PEM")
	}
	return []byte(text), nil
}

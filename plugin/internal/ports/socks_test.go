package ports

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/anon"
)

// script is a client that says all at once.
type script struct {
	net.Conn
	said  io.Reader
	heard bytes.Buffer
}

func (s *script) Read(p []byte) (int, error)  { return s.said.Read(p) }
func (s *script) Write(p []byte) (int, error) { return s.heard.Write(p) }
func (s *script) SetDeadline(time.Time) error { return nil }

func talk(ctx context.Context, said string, err error) (heard, dialled string) {
	client := &script{said: strings.NewReader(said)}
	proxy(ctx, client, func(_ context.Context, address string) (net.Conn, error) {
		dialled = address
		return nil, fmt.Errorf("%s: %w", address, err)
	})
	return client.heard.String(), dialled
}

func to(host string) string {
	return "\x05\x01\x00\x03" + string([]byte{byte(len(host))}) + host + "\x01\xbb"
}

func reply(code byte) string { return string([]byte{5, code, 0, 1, 0, 0, 0, 0, 0, 0}) }

const hello, welcome = "\x05\x01\x00", "\x05\x00"

func TestEachFailureHasItsOwnCode(t *testing.T) {
	for err, code := range map[error]byte{
		errors.New("other"): 1, anon.ErrOwnerChanged: 2, anon.ErrNoCircuit: 3, anon.ErrUnknownName: 4, anon.ErrRefused: 5, anon.ErrOffline: 6,
	} {
		if heard, dialled := talk(t.Context(), hello+to("WWW.Clinic.skip."), err); heard != welcome+reply(code) || dialled != "clinic.skip:443" {
			t.Errorf("%v: %q, after dialling %q", err, heard, dialled)
		}
	}
}

func TestWhatIsNeverDialled(t *testing.T) {
	for what, c := range map[string]struct{ said, want string }{
		"another host":     {hello + to("example.com"), welcome + reply(2)},
		"a lookalike":      {hello + to("clinic.skip.example.com"), welcome + reply(2)},
		"no host":          {hello + to(""), welcome + reply(2)},
		"an IPv4 address":  {hello + "\x05\x01\x00\x01\x7f\x00\x00\x01\x00\x50", welcome + reply(2)},
		"an IPv6 address":  {hello + "\x05\x01\x00\x04" + strings.Repeat("\x00", 18), welcome + reply(2)},
		"no name":          {hello + to("a_b.skip"), welcome + reply(4)},
		"BIND":             {hello + "\x05\x02" + to("clinic.skip")[2:], welcome + reply(7)},
		"an unknown kind":  {hello + "\x05\x01\x00\x09", welcome + reply(8)},
		"GSSAPI only":      {"\x05\x01\x01", "\x05\xff"},
		"SOCKS4":           {"\x04\x01\x00\x50\x7f\x00\x00\x01\x00", ""},
		"half a request":   {hello + to("clinic.skip")[:8], welcome},
		"a password alone": {"\x05\x01\x02\x01\x01u\x00" + to("example.com"), "\x05\x02\x01\x00" + reply(2)},
	} {
		if heard, dialled := talk(t.Context(), c.said, anon.ErrOffline); heard != c.want || dialled != "" {
			t.Errorf("%s: %q, after dialling %q", what, heard, dialled)
		}
	}
}

func FuzzProxy(f *testing.F) {
	f.Add(hello + to("clinic.skip"))
	f.Add("\x05\x02\x00\x02\x01\x01u\x01p" + to("a.b.skip"))
	f.Fuzz(func(t *testing.T, said string) {
		if _, dialled := talk(t.Context(), said, anon.ErrOffline); dialled != "" && !strings.Contains(dialled, ".skip:") {
			t.Errorf("%q was dialled", dialled)
		}
	})
}

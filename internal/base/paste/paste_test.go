package paste_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/skipstone-net/skipstone/internal/base/paste"
)

func TestDurations(t *testing.T) {
	const day = 24 * time.Hour
	for text, want := range map[string]time.Duration{
		"30d": 30 * day, " 7D ": 7 * day, "1.5d": 36 * time.Hour, "2w": 14 * day, "1d12h30m": 2190 * time.Minute, "1 week 2 days": 9 * day,
		"３０ｄ": 30 * day, "30\u00a0days": 30 * day, "90 secs": 90 * time.Second, "5 Min": 5 * time.Minute, "5µs": 5 * time.Microsecond, "1d 5ms": day + 5*time.Millisecond, "0": 0,
	} {
		if got, err := paste.Duration(text); got != want || err != nil {
			t.Errorf("%q: %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "30", "d", "1M", "1M15d", "1mo", "1 month", "1y", "1,5d", "7d ago", "-7d", "1e3d", "200000d", "7ds"} {
		if got, err := paste.Duration(text); err == nil {
			t.Errorf("%q is taken for %v", text, got)
		}
	}
}

func TestShares(t *testing.T) {
	for text, want := range map[string]float64{"30%": 0.3, "30 %": 0.3, "３０％": 0.3, "0.3": 0.3, "0,3": 0.3, "12,5%": 0.125, "0.7%": 0.007, "100%": 1, "1e-2": 0.01} {
		if got, err := paste.Share(text); got != want || err != nil {
			t.Errorf("%q: %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "%", "30", "101%", "-1%", "NaN", "a third", "30%%"} {
		if got, err := paste.Share(text); err == nil {
			t.Errorf("%q is taken for %v", text, got)
		}
	}
}

func TestEndpoints(t *testing.T) {
	for text, want := range map[string]paste.Endpoint{
		" 192.0.2.1:4100\r": {Host: "192.0.2.1", Port: 4100, HasPort: true}, "192.0.2.1": {Host: "192.0.2.1"},
		"[2001:db8::1]:4100": {Host: "2001:db8::1", Port: 4100, HasPort: true}, "2001:db8::1": {Host: "2001:db8::1"}, "[::1]": {Host: "::1"},
		"Example.ORG:1": {Host: "example.org", Port: 1, HasPort: true}, "example.org.": {Host: "example.org."}, "bücher.example": {Host: "xn--bcher-kva.example"},
		"my_db-1:0": {Host: "my_db-1", Port: 0, HasPort: true}, ":4100": {Host: "", Port: 4100, HasPort: true}, "4100": {Host: "", Port: 4100, HasPort: true},
		"/ip6/::1/tcp/80": {Host: "::1", Port: 80, HasPort: true}, "/dns/example.org/tcp/80": {Host: "example.org", Port: 80, HasPort: true},
	} {
		if got, err := paste.ParseEndpoint(text); got != want || err != nil {
			t.Errorf("%q: %+v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", ":", "a:", "a:65536", "a:-1", "192.0.2:1", "192.0.2.256", "a b:1", "a/tcp/1:2", "http://a:1", "a..b", "/ip4/192.0.2.1/udp/1", "/ip4/x"} {
		if got, err := paste.ParseEndpoint(text); err == nil {
			t.Errorf("%q is taken for %+v", text, got)
		}
	}
}

func TestAnArgumentMayBeAFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "my mail")
	if err := os.WriteFile(path, []byte("\xff\xfeh\x00i\x00"), 0o600); err != nil {
		t.Fatal(err)
	}
	long := strings.Repeat("a", 300) + "."
	for arg, want := range map[string]string{path: "hi", "-": "piped", "missing.txt": "missing.txt", long: long} {
		if got, err := paste.Argument(arg, strings.NewReader("piped")); got != want || err != nil {
			t.Errorf("%q: %q, %v", arg, got, err)
		}
	}
	if _, err := paste.Argument(filepath.Dir(path), nil); err == nil {
		t.Error("a folder is no error")
	}
}

func FuzzValues(f *testing.F) {
	for _, seed := range []string{"1d12h", "30%", "[::1]:80", "/dns/a/tcp/1", "\x1b[2J\u202e\xff", "می\u200cخواهم"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		_, _ = paste.Duration(text)
		if share, err := paste.Share(text); err == nil && !(share >= 0 && share <= 1) {
			t.Errorf("a share of %v", share)
		}
		if e, err := paste.ParseEndpoint(text); err == nil && e.Host != "" {
			_, _ = e.Multiaddr()
		}
		if strings.ContainsFunc(paste.Inert(text), paste.Active) {
			t.Errorf("%q stays active", text)
		}
	})
}

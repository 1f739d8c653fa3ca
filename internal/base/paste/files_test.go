package paste_test

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"mime/quotedprintable"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/japanese"
	"golang.org/x/text/encoding/unicode"

	"github.com/skipstone-net/skipstone/internal/base/paste"
)

const armour paste.Armour = "skip1"

var (
	secret = bytes.Repeat([]byte("a secret "), 20)
	word   = armour.Encode(secret)
	utf16  = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
)

func save(t *testing.T, contents string) string {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(contents), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func encoded(charset encoding.Encoding, text string) string {
	raw, _ := charset.NewEncoder().String(text)
	return raw
}

func inBase64(kind, body string) string {
	lines := slices.Collect(slices.Chunk([]byte(base64.StdEncoding.EncodeToString([]byte(body))), 76))
	return fmt.Sprintf("Content-Type: %s\r\nContent-Transfer-Encoding: base64\r\n\r\n%s\r\n", kind, bytes.Join(lines, []byte("\r\n")))
}

func quoted(kind, body string) string {
	var out strings.Builder
	w := quotedprintable.NewWriter(&out)
	_, _ = w.Write([]byte(body))
	_ = w.Close()
	return fmt.Sprintf("Content-Type: %s\r\nContent-Transfer-Encoding: quoted-printable\r\n\r\n%s\r\n", kind, &out)
}

func multipart(kind string, parts ...string) string {
	boundary := fmt.Sprint("=_", len(strings.Join(parts, "")))
	return fmt.Sprintf("Content-Type: multipart/%s; boundary=%q\r\n\r\n--%[2]s\r\n%s\r\n--%[2]s--\r\n",
		kind, boundary, strings.Join(parts, "\r\n--"+boundary+"\r\n"))
}

func TestAWordIsFoundOnceInASavedMail(t *testing.T) {
	const head = "From: ann@example.org\r\nSubject: =?utf-8?q?Gr=C3=BC=C3=9Fe?=\r\nMIME-Version: 1.0\r\n"
	letter, hello := "Grüße,\r\n"+word[:90]+"\u00a0"+word[90:]+"\r\nAnn", quoted("text/plain", "See the attachment.")
	page := "<p>" + word[:50] + "<wbr>" + word[50:99] + "<br>&gt;&nbsp;" + word[99:] + "</p>"
	plain := head + inBase64("text/plain; charset=utf-8", letter)
	for name, mail := range map[string]string{
		"base64":               plain,
		"with a mark":          "\ufeff" + plain,
		"saved as UTF-16":      encoded(utf16, plain),
		"from a mailbox":       "From - Fri Jan 01 10:00:00 2027\n" + strings.ReplaceAll(plain, "\r", ""),
		"quoted-printable":     head + quoted("text/plain; charset=iso-8859-1", encoded(charmap.ISO8859_1, letter)),
		"a body in UTF-16":     head + inBase64("text/plain; charset=utf-16", encoded(utf16, letter)),
		"ISO-2022-JP":          head + inBase64("text/plain; charset=iso-2022-jp", encoded(japanese.ISO2022JP, word[:60]+"　"+word[60:]+"です")),
		"an unknown charset":   head + inBase64("text/plain; charset=x-none", letter),
		"HTML":                 head + quoted("text/html", page),
		"alternatives":         head + multipart("alternative", quoted("text/plain", letter), inBase64("text/html", page)),
		"an empty alternative": head + multipart("alternative", quoted("text/plain", ""), inBase64("text/html", page)),
		"attached":             head + multipart("mixed", hello, inBase64("application/octet-stream", encoded(utf16, word))),
		"beside a picture":     head + multipart("mixed", inBase64("image/png", strings.Repeat("\xff", 600<<10)), quoted("text/plain", letter)),
		"forwarded":            head + multipart("mixed", hello, "Content-Type: message/rfc822\r\n\r\n"+plain),
		"no mail":              "Invitation: " + word + "\r\n\r\n",
	} {
		text, err := paste.Argument(save(t, mail), nil)
		found := slices.Collect(armour.Find(text))
		if err != nil || len(found) != 1 || !bytes.Equal(found[0], secret) || len(text) > paste.MaxFile {
			t.Errorf("%s: found %q in %d bytes, %v", name, found, len(text), err)
		}
	}
}

func FuzzMail(f *testing.F) {
	f.Add(multipart("mixed", multipart("alternative", quoted("text/html", "<p>é")), inBase64("message/rfc822", quoted("text/plain", "a"))))
	f.Add(strings.Repeat("Content-Type: message/rfc822\n\n", 10_000))
	f.Fuzz(func(_ *testing.T, text string) { paste.Mail(text) })
}

// endless counts what is read of it.
type endless struct{ read int }

func (e *endless) Read(p []byte) (int, error) {
	e.read += len(p)
	return len(p), nil
}

func TestAHugeFileIsRefusedUnread(t *testing.T) {
	path, stdin := save(t, ""), new(endless)
	if err := os.Truncate(path, paste.MaxFile); err != nil {
		t.Fatal(err)
	}
	if _, err := paste.Argument(path, nil); err != nil {
		t.Errorf("at the limit: %v", err)
	}
	if err := os.Truncate(path, 1<<30); err != nil {
		t.Fatal(err)
	}
	for _, arg := range []string{path, "-"} {
		if _, err := paste.Argument(arg, stdin); err == nil || !strings.Contains(err.Error(), "over the limit of 1048576 bytes") {
			t.Errorf("%s: %v", arg, err)
		}
	}
	if stdin.read != paste.MaxFile+1 {
		t.Errorf("%d bytes were read", stdin.read)
	}
}

func TestAMissingFileIsNeitherSkippedNorQuoted(t *testing.T) {
	file := save(t, word)
	for _, args := range [][]string{{"missing.txt"}, {file, "missing.txt"}} {
		if _, err := paste.Arguments(args, nil, paste.MaxFile, "skip1"); !errors.Is(err, paste.ErrNoFile) || strings.Contains(err.Error(), "missing") {
			t.Errorf("%q: %v", args, err)
		}
	}
	for want, args := range map[int][]string{1: {"Here:", word[:50], word[50:]}, 2: {file, word}} {
		text, err := paste.Arguments(args, nil, paste.MaxFile, "skip1")
		if found := slices.Collect(armour.Find(text)); err != nil || len(found) != want || found[0] == nil {
			t.Errorf("%q: found %q, %v", args, found, err)
		}
	}
}

func TestASwarmKeyAsEditorsSaveIt(t *testing.T) {
	want := []byte("\r\n\xff\x00" + strings.Repeat("k", 28))
	digits := hex.EncodeToString(want)
	file := "/key/swarm/psk/1.0.0/\n/base16/\n" + digits + "\n"
	windows := strings.ReplaceAll(file, "\n", "\r\n")
	for _, saved := range []string{file, "\ufeff" + windows, encoded(utf16, windows), "/key/swarm/psk/1.0.0/\n/bin/\n" + string(want)} {
		if got, err := paste.SwarmKey(save(t, saved)); !bytes.Equal(got, want) {
			t.Errorf("%q: %x, %v", saved, got, err)
		}
	}
	for _, saved := range []string{"", file[:50], digits + "\n"} {
		path := save(t, saved)
		if _, err := paste.SwarmKey(path); err == nil || !strings.Contains(err.Error(), path) || strings.Contains(err.Error(), digits) {
			t.Errorf("%q: %v", saved, err)
		}
	}
}

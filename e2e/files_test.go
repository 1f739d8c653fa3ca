package e2e

import (
	"encoding/base64"
	"encoding/hex"
	"io"
	"mime/multipart"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

// mailed saves a text as a mail program does, and returns the file.
func mailed(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "mail.eml")
	rig.Write(t, path, "From: ann@example.org\r\nContent-Type: text/plain; charset=utf-8\r\nContent-Transfer-Encoding: base64\r\n\r\n"+
		base64.StdEncoding.EncodeToString([]byte("Grüße,\r\n"+text))+"\r\n")
	return path
}

func asNotepadSaves(text string) string { return "\ufeff" + strings.ReplaceAll(text, "\n", "\r\n") }

// cutShort halves a file, and returns what puts it back.
func cutShort(t *testing.T, path string) (restore func()) {
	whole := rig.Read(t, path)
	rig.Write(t, path, whole[:len(whole)/2])
	return func() { rig.Write(t, path, whole) }
}

func hugeFile(t *testing.T) string {
	path := filepath.Join(t.TempDir(), "huge")
	rig.Write(t, path, "")
	rig.Check(t, os.Truncate(path, 1<<30))
	return path
}

// postUnfinished sends the daemon the start of a file whose end never comes, and returns the answer.
func postUnfinished(t *testing.T, p rig.Program, command string) string {
	_, address, err := manet.DialArgs(ma.StringCast(rig.Read(t, filepath.Join(p.Repo, "api"))))
	rig.Check(t, err)
	body, upload := io.Pipe()
	defer upload.Close()
	form := multipart.NewWriter(upload)
	go func() {
		if part, err := form.CreateFormFile("file", "huge"); err == nil {
			_, _ = part.Write(make([]byte, 100<<10))
		}
	}()
	client := http.Client{Timeout: rig.Patience}
	response := rig.Must(client.Post("http://"+address+"/api/v0/"+command, form.FormDataContentType(), body))
	defer response.Body.Close()
	return string(rig.Must(io.ReadAll(response.Body)))
}

func TestANodesFilesAndInput(t *testing.T) {
	t.Parallel()
	o, p := tree.Found(t, "--private"), tree.NewRepo(t)
	key := asNotepadSaves("/key/swarm/psk/1.0.0/\n/base16/\n" + hex.EncodeToString([]byte(rig.Noise(4, 32))) + "\n")
	rig.Write(t, filepath.Join(o.Dir, "swarm.key"), key)
	rig.Write(t, filepath.Join(p.Repo, "swarm.key"), key)
	o.Serve()
	mail, huge := mailed(t, o.Admin("invite")), hugeFile(t)
	p.Fails("over the limit of 1048576", "skipstone", "join", huge)
	joined := p.Run("skipstone", "join", mail)

	file := func(name string) string { return filepath.Join(p.Repo, "skipstone", name) }
	again := []string{"joined.json", "roster.json"}
	for _, name := range again {
		rig.Write(t, file(name), `{"Version": 1, "Cha`)
	}
	stop, printed := p.AnyDaemon()
	for _, name := range again {
		rig.Contains(t, printed, file(name)+" was damaged")
		rig.Equal(t, "what is kept aside", rig.Read(t, file(name+".damaged")), `{"Version": 1, "Cha`)
	}
	self := p.Await("it is ready", func(s rig.Status) bool { return s.Ready }).Key

	p.Fails("over the limit of 65536", "skipstone", "send", self, huge)
	p.Fails("over the limit of 65536", "skipstone", "multicast", self, self, huge)
	p.Fails("over the limit of 32768", "routing", "put", "/ipns/"+p.ID(), huge)
	p.Fails("over the limit of 32768", "name", "put", "--force", p.ID(), huge)
	p.Fails("over the limit of 32768", "name", "inspect", huge)
	for _, command := range []string{"skipstone/send?arg=" + self, "routing/put?arg=/ipns/" + p.ID()} {
		rig.Contains(t, postUnfinished(t, p, command), "over the limit")
	}
	p.Given(strings.Repeat("x", 64<<10)).Run("skipstone", "multicast", self, self)
	stop(os.Interrupt)

	for path, remedy := range map[string]string{
		file("anon.json"):                  "guards",
		file("services.json"):              "offer the services again",
		file("policy.json"):                "whether the network is private",
		file("amendments.json"):            "new invitation",
		filepath.Join(p.Repo, "swarm.key"): "copy all of it again",
		filepath.Join(p.Repo, "config"):    "the node's key",
	} {
		whole, absent := os.ReadFile(path)
		rig.Write(t, path, "")
		_, complaint, _ := p.Try("daemon")
		rig.Contains(t, complaint, path, remedy)
		rig.Equal(t, "what has become of "+path, rig.Read(t, path), "")
		rig.Check(t, os.Remove(path))
		if absent == nil {
			rig.Write(t, path, string(whole))
		}
	}

	cutShort(t, file("credential.json"))
	p.Fails(file("credential.json")+" is damaged (it is cut short): join again", "daemon")
	rig.Contains(t, p.Run("skipstone", "join", mail), joined, file("credential.json.damaged"))
	cutShort(t, file("credential.json"))
	rig.Contains(t, p.Run("skipstone", "join", o.Admin("invite")), joined)
}

func TestAnothersConfigIsLeftAlone(t *testing.T) {
	t.Parallel()
	stock := tree.IPFS(t, t.TempDir())
	stock.Run("init", "--profile", "test")
	path := filepath.Join(stock.Repo, "config")
	saved := asNotepadSaves(rig.Read(t, path))
	rig.Write(t, path, saved)
	stock.Fails(path+" begins with a byte-order mark", "config", "Identity.PeerID")
	rig.Equal(t, "it is unchanged", rig.Read(t, path) == saved, true)
}

func TestAStewardsFilesAndInput(t *testing.T) {
	t.Parallel()
	program, key, huge := tree.Skipstone(t), filepath.Join(t.TempDir(), "key"), hugeFile(t)
	o := tree.Found(t, "--private=false", "--locked", "--steward", mailed(t, program.Run("steward", "init", "--key", key)))
	o.Serve()
	p, invitation := tree.NewRepo(t), o.Admin("invite")
	p.Fails("it needs 1 more", "skipstone", "join", invitation)
	request := mailed(t, o.Admin("pending"))
	sign := []string{"steward", "sign", "--yes", "--key", key, request}

	rig.Write(t, key, asNotepadSaves(rig.Read(t, key)))
	o.Admin("apply", mailed(t, o.Run(sign...)))
	p.Run("skipstone", "join", invitation)

	o.Fails("over the limit", "steward", "sign", "--key", huge, request)
	o.Fails("over the limit", "steward", "sign", "--key", key, huge)
	o.Fails("no such file", append(sign, "other.eml")...)
	restore := cutShort(t, key+".log")
	o.Fails(key+".log is damaged (it is cut short); restore it", sign...)
	restore()
	cutShort(t, key)
	o.Fails("restore it from a backup", sign...)
	o.Fails("in the way", "steward", "init", "--key", key)
}

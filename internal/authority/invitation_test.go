package authority_test

import (
	"fmt"
	"strings"
	"testing"

	ma "github.com/multiformats/go-multiaddr"
	"golang.org/x/text/encoding/unicode"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

func invitation(t testing.TB) member.Invitation {
	a := must(authority.Init(t.TempDir(), cert.DefaultParams(), authority.Settings{Listen: []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/4100")}}))
	return must(a.Invite(authority.Terms{}))
}

func TestInvitationSurvivesPasting(t *testing.T) {
	text := invitation(t).Encode()
	for name, pasted := range map[string]string{
		"spaces":           "  " + text[:9] + " \t" + text[9:] + " \n",
		"wrapped":          text[:40] + "\r\n" + text[40:80] + "\\\n" + text[80:] + "\r\n",
		"quoted in a mail": "> " + text[:70] + "\n> " + text[70:],
		"quotes":           `"` + text + `"`,
		"curly quotes":     "“" + text + "”",
		"backticks":        "`" + text + "`.",
		"in a sentence":    "Hi Ann, skip 1 step and use " + text + " before 18 May. Regards",
		"in Japanese":      "招待は" + text + "です。",
		"in a reply too":   text + "\n\n> You wrote:\n> " + text[:50] + "=\r\n" + text[50:] + " skip1 is how it begins",
		"BOM":              "\ufeff" + text,
		"upper case":       strings.ToUpper(text),
		"invisible":        text[:20] + "\u200b\u00ad\u00a0" + text[20:],
		"UTF-16":           must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text + "\r\n")),
	} {
		if got, err := member.ParseInvitation(pasted); err != nil || got.Encode() != text {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestEveryTypoAndCutIsCaught(t *testing.T) {
	text := invitation(t).Encode()
	for i := range text {
		typo := map[bool]string{false: "a", true: "b"}[text[i] == 'a']
		for _, damaged := range []string{text[:i], text[:i] + typo + text[i+1:], text + typo} {
			_, err := member.ParseInvitation(damaged)
			wantError(t, err, member.ErrInvitation, "copy all of it again")
		}
	}
}

func TestATextWithTwoInvitationsNamesBothAndQuotesNeither(t *testing.T) {
	a, b := invitation(t), invitation(t)
	_, err := member.ParseInvitation(a.Encode() + " or " + b.Encode())
	wantError(t, err, member.ErrInvitation, string(a.ID()), string(b.ID()))
	if strings.Contains(err.Error(), "skip1") {
		t.Error(err)
	}
}

func TestPrintingAnInvitationKeepsItsSecret(t *testing.T) {
	inv := invitation(t)
	if printed := fmt.Sprintf("%v %+v %s", inv, inv, inv); printed != strings.TrimSpace(strings.Repeat("invitation to "+inv.Network().String()+" ", 3)) {
		t.Errorf("printed %q", printed)
	}
}

func FuzzParseInvitation(f *testing.F) {
	f.Add(invitation(f).Encode())
	f.Add("skip1aaaaaaa")
	f.Add("skip1 skip1a skip1")
	f.Fuzz(func(t *testing.T, text string) {
		if inv, err := member.ParseInvitation(text); err == nil && must(member.ParseInvitation(inv.Encode())).Encode() != inv.Encode() {
			t.Error("it does not survive a round trip")
		}
	})
}

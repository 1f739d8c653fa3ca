package paste_test

import (
	"testing"

	"github.com/skipstone-net/skipstone/internal/base/paste"
)

func TestWhichNamesAreOne(t *testing.T) {
	for want, pairs := range map[string][][2]string{
		"the same": {
			{"St John's", "ST JOHN’S"}, {"John's", "John‘s"}, {"John's", "Johnʼs"}, {"John's", "John´s"}, {"John's", "John`s"}, {"John's", "John＇s"},
			{"Paris-Saclay", "Paris–Saclay"}, {"a-b", "a‑b"}, {"a-b", "a−b"}, {`"Nova"`, "«Nova»"}, {`"Nova"`, "„Nova“"},
			{"ＡＢ１", "ab1"}, {"ｶﾞｽ", "ガス"}, {"Straße AG", " STRASSE\u00a0 ag"}, {"Zürich", "Zu\u0308rich"}, {"ΟΔΌΣ", "οδός"}, {"АРХИВ", "архив"},
			{"Archive", "\u200eAr\u00adchive\u200b"},
		},
		"alike": {{"zurich", "Zürich"}, {"Lodz", "Łódź"}, {"istanbul", "İstanbul"}, {"bán", "bàn"}, {"カス", "ガス"}, {"かす", "カス"}, {"ข้าว", "ขาว"}},
		"different": {
			{"Org 1", "Org 11"}, {"Org 1.1", "Org 11"}, {"Org 1-1", "Org 11"}, {"A&B", "AB"}, {"A B", "AB"}, {"C++", "C"}, {"ABC", "АВС"},
			{"東京", "东京"}, {"мой", "мои"}, {"कल", "काल"}, {"서울", "서율"}, {"🥑", "🥕"}, {"Org", ""}, {"", "Org"}, {"Org", "Org X"}, {"Org X", "Org"},
		},
	} {
		for _, p := range pairs {
			got := "different"
			if paste.Fold(p[0]) == paste.Fold(p[1]) {
				got = "the same"
			} else if paste.Alike(p[0], p[1]) {
				got = "alike"
			}
			if got != want {
				t.Errorf("%q and %q are %s, and should be %s", p[0], p[1], got, want)
			}
		}
	}
}

func TestWhatANameMentions(t *testing.T) {
	for want, pairs := range map[bool][][2]string{
		true: {
			{"ETH Zürich", "zurich"}, {"Zurich", "ZÜR"}, {"Łódź", "lodz"}, {"St John’s College", "john's"}, {"国立国会図書館", "図書"},
			{"Server 2", "server 2"}, {"Server 2b", "server 2"}, {"Server 21, server 2", "server 2"}, {"Straße", "strass"},
		},
		false: {{"Server 21", "server 2"}, {"Server 12", "2"}, {"A&B", "ab"}, {"Archive", ""}, {"Archive", "\u0301"}, {"", "a"}, {"Arch", "archive"}},
	} {
		for _, p := range pairs {
			if paste.Mentions(p[0], p[1]) != want {
				t.Errorf("%q mentions %q: want %v", p[0], p[1], want)
			}
		}
	}
}

func FuzzNames(f *testing.F) {
	f.Add("St John’s", "\u0301\xff")
	f.Fuzz(func(t *testing.T, a, b string) {
		if paste.Mentions(a, b); !paste.Alike(a, a) || paste.Alike(a, b) != paste.Alike(b, a) {
			t.Errorf("%q is not alike itself, or is alike %q in one direction only", a, b)
		}
	})
}

package demo

import (
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
)

func TestEachOwnerIsExplainedByWhatItIsAndDid(t *testing.T) {
	members := attacks{"a": "", "b": "", "c": adversary.Drop, "d": adversary.Stall, "e": adversary.Collude, "f": adversary.Lie, "g": adversary.Lie}
	var out strings.Builder
	members.introduce(&out)
	err := members.explain(&out, route{Hops: 2, Owners: []owner{
		{"a", true, true}, {"b", true, false}, {"c", false, false}, {"e", true, false}, {"f", true, false}, {"g", true, true},
	}})
	if err != nil {
		t.Fatal(err)
	}
	text := strings.Join(strings.Fields(out.String()), " ")
	for _, want := range []string{
		"7 members. 2 are honest, and 5 are faulty", "1 throw away", "2 answer with forged",
		"61 honest returned the record", "62 honest answered that it has not been given",
		"63 faulty (drops) gave no answer", "65 faulty (colludes) claimed that there is no record",
		"66 faulty (lies) sent a forgery", "67 faulty (lies) returned the record", "2 of the 6 returned it",
	} {
		if !strings.Contains(text, want) {
			t.Errorf("no %q in:\n%s", want, &out)
		}
	}
}

func TestAnAnswerInASilentMembersNameIsAColluders(t *testing.T) {
	for _, attack := range []adversary.Attack{adversary.Drop, adversary.Stall} {
		got := attacks{"a": attack}.outcome(owner{Key: "a", Answered: true})
		if !strings.Contains(got, "a colluder denied the record in its name") {
			t.Errorf("%s: %s", attack, got)
		}
	}
}

func TestOnlyLiarsThatWereAskedAreSaidToHaveWithheld(t *testing.T) {
	faulty := liars{"a": true, "b": true, "c": true}
	for want, accounts := range map[string][]account{
		"caught 2 faulty members withholding: 5 requests": {{"a", 0, 2}, {"b", 0, 3}, {"c", 0, 0}, {"honest", 20, 1}},
		"did not have to wait":                            {{"a", 0, 0}, {"honest", 20, 1}},
	} {
		var out strings.Builder
		if faulty.recount(&out, accounts); !strings.Contains(out.String(), want) {
			t.Errorf("no %q in %q", want, &out)
		}
	}
}

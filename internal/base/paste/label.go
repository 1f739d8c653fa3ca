package paste

import (
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/cases"
	"golang.org/x/text/collate"
	"golang.org/x/text/language"
	"golang.org/x/text/search"
	"golang.org/x/text/unicode/norm"
)

// Fold returns one spelling for all names that differ only in how they are typed or set: in
// case, spacing, width, invisible characters, and the shape of quotes and dashes.
//
// Accents count, as they tell words apart in many languages. A collation key would not do:
// it either tells ’ from ' or takes "A&B" for "AB".
func Fold(name string) string {
	name = norm.NFKC.String(strings.Map(typewritten, name))
	return strings.Join(strings.Fields(norm.NFKC.String(cases.Fold().String(name))), " ")
}

func typewritten(r rune) rune {
	const apostrophes = "`´ʼ′" // which people type for one, and Unicode counts as no quotation marks
	switch {
	case unicode.Is(unicode.Quotation_Mark, r) || strings.ContainsRune(apostrophes, r):
		return '\''
	case unicode.Is(unicode.Dash, r):
		return '-'
	case unicode.Is(unicode.Cf, r):
		return -1
	}
	return r
}

// Alike reports whether two names are the same but for what [Fold] removes, and for accents.
// They may yet be those of different bodies.
func Alike(a, b string) bool {
	return collate.New(language.Und, collate.Loose).CompareString(Fold(a), Fold(b)) == 0
}

var loosely = search.New(language.Und, search.Loose)

// Mentions reports whether a part of a name is [Alike] a phrase. It splits no number, so that
// "Server 2" is not in "Server 21".
func Mentions(name, phrase string) bool {
	name = Fold(name)
	pattern := loosely.CompileString(Fold(phrase))
	for from := range name {
		start, end := pattern.IndexString(name[from:], search.Anchor)
		if start < end && !withinNumber(name, from+start) && !withinNumber(name, from+end) {
			return true
		}
	}
	return false
}

func withinNumber(text string, at int) bool {
	before, _ := utf8.DecodeLastRuneInString(text[:at])
	after, _ := utf8.DecodeRuneInString(text[at:])
	return unicode.IsDigit(before) && unicode.IsDigit(after)
}

// Active reports whether a character could do more than show: move a terminal's cursor,
// begin a line, hide, or turn the text around it. The joiners that scripts need do not.
func Active(r rune) bool { return !unicode.IsGraphic(r) && r != '\u200c' && r != '\u200d' }

// Inert returns text with each [Active] character written as its escape.
func Inert(text string) string {
	var b strings.Builder
	for _, r := range text {
		if Active(r) {
			b.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		} else {
			b.WriteRune(r)
		}
	}
	return b.String()
}

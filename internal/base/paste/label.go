package paste

import (
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"
)

// Fold returns one spelling for all that differ only in case, spacing or Unicode form.
func Fold(text string) string {
	return strings.Join(strings.Fields(norm.NFKC.String(cases.Fold().String(norm.NFKC.String(text)))), " ")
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

// Package paste reads text as people type and paste it, and as editors save it.
package paste

import (
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// Text returns raw as UTF-8 with Unix line ends and no byte-order mark. It reads UTF-16
// that has the mark, which is what PowerShell's redirection writes.
func Text(raw []byte) string {
	text, _, _ := transform.Bytes(unicode.BOMOverride(unicode.UTF8.NewDecoder()), raw) // they replace what they cannot decode
	return lineEnds.Replace(string(text))
}

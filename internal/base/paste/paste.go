// Package paste reads text as people type and paste it, and as editors save it.
package paste

import (
	"bytes"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Text returns raw as UTF-8 with Unix line ends and no byte-order mark. It
// reads UTF-16 too, which is what PowerShell's redirection writes.
func Text(raw []byte) string {
	fallback := unicode.UTF8.NewDecoder()
	switch { // UTF-16 without a mark shows in the zero half of its first letter
	case len(raw) >= 2 && raw[0] != 0 && raw[1] == 0:
		fallback = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	case len(raw) >= 2 && raw[0] == 0 && raw[1] != 0:
		fallback = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	}
	if text, _, err := transform.Bytes(unicode.BOMOverride(fallback), raw); err == nil {
		raw = text
	}
	raw = bytes.TrimPrefix(raw, []byte("\ufeff"))
	return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(raw))
}

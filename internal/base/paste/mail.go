package paste

import (
	"io"
	"strings"

	"github.com/emersion/go-message"
	_ "github.com/emersion/go-message/charset" // for those other than UTF-8
	"golang.org/x/net/html"
)

// maxDepth bounds parts within parts, as each level reads all that is below it.
const maxDepth = 16

// Mail returns the subject, the body and the attachments of a saved e-mail, decoded. A text
// without MIME's headers has nothing to decode, and is returned as it is.
func Mail(text string) string {
	rest := text
	if strings.HasPrefix(text, "From ") { // the line with which a mailbox begins each message
		_, rest, _ = strings.Cut(text, "\n")
	}
	mail, _ := message.Read(strings.NewReader(rest)) // with an unknown charset it is still of use, as our words are ASCII
	if mail == nil || !mail.Header.Has("Content-Type") && !mail.Header.Has("Content-Transfer-Encoding") {
		return text
	}
	return partText(mail, maxDepth)
}

// partText returns what it can read of a damaged part, since checksums tell if that is too little.
func partText(part *message.Entity, depth int) string {
	if part == nil || depth == 0 {
		return ""
	}
	subject, _ := part.Header.Text("Subject")
	kind, _, _ := part.Header.ContentType()
	var body string
	switch parts := part.MultipartReader(); {
	case parts != nil:
		body = partsText(parts, kind == "multipart/alternative", depth-1)
	case kind == "message/rfc822":
		forwarded, _ := message.Read(part.Body)
		body = partText(forwarded, depth-1)
	case kind == "text/html":
		body = withoutTags(part.Body)
	default:
		raw, _ := io.ReadAll(part.Body)
		body = strings.ReplaceAll(Text(raw), "\ufffd", " ") // or a picture would grow threefold
	}
	return subject + "\n" + body + "\n"
}

// partsText takes only the first of alternatives that says anything, which is the plainest.
func partsText(parts message.MultipartReader, alternatives bool, depth int) string {
	var all strings.Builder
	for {
		part, _ := parts.NextPart()
		if part == nil {
			return all.String()
		}
		text := partText(part, depth)
		if alternatives && strings.TrimSpace(text) != "" {
			return text
		}
		all.WriteString(text)
	}
}

func withoutTags(page io.Reader) string {
	var text strings.Builder
	for tokens := html.NewTokenizer(page); ; {
		switch tokens.Next() {
		case html.ErrorToken:
			return text.String()
		case html.TextToken:
			text.Write(tokens.Text())
		default:
			text.WriteByte(' ')
		}
	}
}

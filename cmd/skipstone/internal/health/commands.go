package health

import (
	"regexp"
	"strings"

	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

// This file makes the commands in a report, which stand between backquotes, work as they are shown.

// A Folder is the path of an authority's folder.
type Folder string

// A Part of a sentence is words, or a command.
type Part struct {
	Text    string
	Command bool
}

var (
	commands  = regexp.MustCompile("`(?:skipstone|ipfs|etcdctl) [^`]*`")
	shellWord = regexp.MustCompile(`^[\w./-]+$`)
)

// Command adds the folder to a command that needs it.
func (f Folder) Command(command string) string {
	if !strings.HasPrefix(command, "skipstone authority ") || strings.HasSuffix(command, " --help") {
		return command
	}
	dir := paste.Inert(string(f))
	if !shellWord.MatchString(dir) {
		dir = "'" + strings.ReplaceAll(dir, "'", `'\''`) + "'"
	}
	return command + " --dir " + dir
}

// Complete adds the folder to each command of a sentence that needs it.
func (f Folder) Complete(sentence string) string {
	return commands.ReplaceAllStringFunc(sentence, func(quoted string) string { return "`" + f.Command(strings.Trim(quoted, "`")) + "`" })
}

// Parts is [Folder.Complete] for a page, which sets commands apart.
func (f Folder) Parts(sentence string) (parts []Part) {
	done := 0
	for _, at := range commands.FindAllStringIndex(sentence, -1) {
		parts = append(parts, Part{Text: sentence[done:at[0]]}, Part{f.Command(sentence[at[0]+1 : at[1]-1]), true})
		done = at[1]
	}
	return append(parts, Part{Text: sentence[done:]})
}

// InviteCommand returns a command that invites a first member.
func InviteCommand(charter *cert.Charter) string {
	const command = `skipstone authority invite --org "My Organisation" --label node-1`
	if charter.NamedKeys {
		return command + " --key node-1"
	}
	return command
}

package paste

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"regexp"
	"strings"
)

// maxFile has room for an e-mail with an attachment.
const maxFile = 1 << 20

// fileName is a word with a folder or an extension. It is too short to be a secret of ours,
// so an error may quote it.
var fileName = regexp.MustCompile(`^(\S{0,60}[/\\]\S{0,40}|[\w-]{1,40}\.[a-zA-Z]\w{0,9})$`)

// Argument returns standard input for "-", the contents of a file for its name, and any
// other argument as it is.
func Argument(arg string, stdin io.Reader) (string, error) { return LongArgument(arg, stdin, maxFile) }

// LongArgument is [Argument] for a file of up to so many bytes.
func LongArgument(arg string, stdin io.Reader, limit int) (string, error) {
	if arg != "-" {
		f, err := os.Open(arg)
		if errors.Is(err, fs.ErrNotExist) {
			f, err = os.Open(strings.Trim(arg, "\"' \t\r\n")) // as "Copy as path" gives it
		}
		if err != nil {
			// In a folder that may not be searched, every name is refused, and the error quotes it.
			if _, absent := os.Lstat(arg); absent == nil || fileName.MatchString(arg) {
				return "", err
			}
			return arg, nil
		}
		defer f.Close()
		stdin = f
	}
	raw, err := io.ReadAll(io.LimitReader(stdin, int64(limit)+1))
	if len(raw) > limit {
		return "", fmt.Errorf("the file has more than %d bytes: give only the part that matters", limit)
	}
	return Text(raw), err
}

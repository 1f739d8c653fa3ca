package paste

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
)

// MaxFile bounds a file that a person writes. It has room for an e-mail with an attachment.
const MaxFile = 1 << 20

// ErrNoFile is for a caller to add to its error about an argument that is no file. That may be
// a secret, or the mistyped name of a file, so neither error quotes it.
var ErrNoFile = errors.New("if you meant a file, there is no such file")

// IsFile reports whether [Argument] takes an argument for a file or for standard input.
func IsFile(arg string) bool {
	_, err := os.Stat(arg)
	return err == nil || arg == "-"
}

// Argument returns standard input for "-", the contents of a file if one has that name, and
// any other argument itself. Of an e-mail it returns the [Mail].
func Argument(arg string, stdin io.Reader) (string, error) { return argument(arg, stdin, MaxFile) }

// argument is [Argument] for a file of up to so many bytes.
func argument(arg string, stdin io.Reader, limit int) (string, error) {
	raw := []byte(arg)
	var err error
	if arg == "-" {
		raw, err = read("standard input", stdin, limit)
	} else if IsFile(arg) {
		raw, err = ReadFile(arg, limit)
	}
	return Mail(Text(raw)), err
}

// Arguments returns one text of several arguments, each read as by [Argument]. Words may be
// pieces of one text. Beside a file, each must hold the mark, or it would be a file that is
// left out in silence.
func Arguments(args []string, stdin io.Reader, limit int, mark string) (string, error) {
	var all strings.Builder
	files, stray := 0, 0
	for i, arg := range args {
		text, err := argument(arg, stdin, limit)
		if err != nil {
			return "", err
		} else if all.Len()+len(text) > limit {
			return "", overLimit("all of that together", limit)
		}
		if IsFile(arg) {
			files++
		} else if !strings.Contains(strings.ToLower(text), mark) {
			stray = i + 1
		}
		all.WriteString(text + "\n")
	}
	if stray > 0 && (files > 0 || len(args) == 1) {
		return "", fmt.Errorf("argument %d has nothing that begins with %s; %w", stray, mark, ErrNoFile)
	}
	return all.String(), nil
}

// ReadFile is [os.ReadFile] that refuses a file of more than limit bytes, and reads no further.
func ReadFile(path string, limit int) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return read(path, f, limit)
}

func read(name string, r io.Reader, limit int) ([]byte, error) {
	if f, ok := r.(*os.File); ok {
		if info, err := f.Stat(); err == nil && info.Size() > int64(limit) {
			return nil, overLimit(name, limit)
		}
	}
	raw, err := io.ReadAll(io.LimitReader(r, int64(limit)+1))
	if len(raw) > limit {
		return nil, overLimit(name, limit)
	}
	return raw, err
}

func overLimit(name string, limit int) error {
	return fmt.Errorf("%s is over the limit of %d bytes: see that it is the right file, and give only the part that matters", name, limit)
}

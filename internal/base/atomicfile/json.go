package atomicfile

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"os"

	"github.com/skipstone-net/skipstone/internal/base/paste"
)

// ErrDamaged means that a file is not the JSON that it should be.
var ErrDamaged = errors.New("damaged")

// SaveJSON is [Write] for a value with a field Version. An empty path saves nothing.
func SaveJSON[T any](path string, value T) error {
	raw, err := json.MarshalIndent(value, "", "  ")
	if err != nil || path == "" {
		return err
	}
	return Write(path, append(raw, '\n'))
}

// LoadJSON reads what [SaveJSON] wrote, and refuses a later version than the given
// one. If there is no file, it returns the zero value. The caller adds the remedy to an
// [ErrDamaged], which never quotes the file.
func LoadJSON[T any](path string, version int) (value T, err error) {
	return LoadSmallJSON[T](path, version, math.MaxInt-1)
}

// LoadSmallJSON is [LoadJSON] for a path that a person gives, and so may be any file's.
func LoadSmallJSON[T any](path string, version, limit int) (value T, err error) {
	raw, err := paste.ReadFile(path, limit)
	if errors.Is(err, os.ErrNotExist) {
		return value, nil
	} else if err != nil {
		return value, err
	}
	raw = []byte(paste.Text(raw))
	var head struct{ Version int }
	err = json.NewDecoder(bytes.NewReader(raw)).Decode(&head)
	var loaded T
	switch {
	case errors.Is(err, io.EOF):
		return value, fmt.Errorf("%s is %w (it is empty)", path, ErrDamaged)
	case errors.Is(err, io.ErrUnexpectedEOF):
		return value, fmt.Errorf("%s is %w (it is cut short)", path, ErrDamaged)
	case head.Version > version:
		return value, fmt.Errorf("%s has format %d, and this program reads format %d: upgrade it", path, head.Version, version)
	case head.Version < 1 || json.Unmarshal(raw, &loaded) != nil:
		return value, fmt.Errorf("%s is %w (it is not the JSON that it should be)", path, ErrDamaged)
	}
	return loaded, nil
}

// SetAside moves a damaged file that can be made again out of the way, and returns a sentence
// that says so. It replaces an earlier damaged one.
func SetAside(path string) string {
	aside := path + ".damaged"
	if err := os.Rename(path, aside); err != nil {
		return fmt.Sprintf("%s is damaged, and cannot be kept aside: %v", path, err)
	}
	return fmt.Sprintf("%s was damaged, and is kept as %s", path, aside)
}

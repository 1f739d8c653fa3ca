package atomicfile

import (
	"encoding/json"
	"errors"
	"fmt"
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
// one. If there is no file, it returns the zero value.
func LoadJSON[T any](path string, version int) (value T, err error) {
	raw, err := os.ReadFile(path)
	if errors.Is(err, os.ErrNotExist) {
		return value, nil
	} else if err != nil {
		return value, err
	}
	raw = []byte(paste.Text(raw))
	var head struct{ Version int }
	if err = json.Unmarshal(raw, &head); head.Version > version {
		return value, fmt.Errorf("%s has format %d, and this program reads format %d: upgrade it", path, head.Version, version)
	}
	if err = errors.Join(err, json.Unmarshal(raw, &value)); err != nil || head.Version < 1 {
		return value, errors.Join(fmt.Errorf("%s is %w", path, ErrDamaged), err)
	}
	return value, nil
}

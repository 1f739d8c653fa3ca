package authority

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/libp2p/go-libp2p/core/pnet"

	"github.com/skipstone-net/skipstone/internal/base/paste"
)

const maxSwarmKey = 4 << 10

// swarmKey returns the key in the folder's swarm.key, or nil if there is no such file.
func (a *Authority) swarmKey() (pnet.PSK, error) {
	path := filepath.Join(a.dir, swarmKeyFile)
	if _, err := os.Lstat(path); errors.Is(err, os.ErrNotExist) { // a link that leads nowhere is an error
		return nil, nil
	}
	key, err := readSwarmKey(path)
	if err != nil {
		return nil, fmt.Errorf("%s is not a swarm key (%w): copy it again from a member's repo", path, err)
	}
	return key, nil
}

func readSwarmKey(path string) (pnet.PSK, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	raw, err := io.ReadAll(io.LimitReader(f, maxSwarmKey+1))
	if err != nil {
		return nil, err
	} else if len(raw) > maxSwarmKey {
		return nil, fmt.Errorf("it has more than %d bytes", maxSwarmKey)
	}
	if !bytes.Contains(raw, []byte("\n/bin/")) { // the one encoding that is not text
		raw = []byte(paste.Text(raw))
	}
	key, err := pnet.DecodeV1PSK(bytes.NewReader(raw))
	if err != nil { // whose words may quote the key
		return nil, errors.New("it is empty, cut short or garbled")
	}
	return key, nil
}

package paste

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"

	"github.com/libp2p/go-libp2p/core/pnet"
)

// SwarmKey reads libp2p's key of a private swarm. If there is no such file, it returns nil.
func SwarmKey(path string) (pnet.PSK, error) {
	raw, err := ReadFile(path, MaxFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	if !bytes.Contains(raw, []byte("\n/bin/")) { // the one encoding that is not text
		raw = []byte(Text(raw))
	}
	key, err := pnet.DecodeV1PSK(bytes.NewReader(raw))
	if err != nil { // which may quote the key
		return nil, fmt.Errorf("%s is not a swarm key, or is cut short: copy all of it again from the authority or from a member", path)
	}
	return key, nil
}

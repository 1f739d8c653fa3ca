package paste

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/libp2p/go-libp2p/core/pnet"
)

// SwarmKey reads libp2p's key of a private swarm. If there is no such file, it returns nil.
func SwarmKey(path string) (pnet.PSK, error) {
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) { // a link that leads nowhere is an error
		return nil, nil
	}
	raw, err := ReadFile(path, MaxFile)
	if err != nil {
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

// SwarmKeyFile returns what a file with that key holds.
func SwarmKeyFile(key pnet.PSK) []byte {
	return fmt.Appendf(nil, "/key/swarm/psk/1.0.0/\n/base16/\n%x\n", []byte(key))
}

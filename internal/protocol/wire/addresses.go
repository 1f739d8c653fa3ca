package wire

import ma "github.com/multiformats/go-multiaddr"

// EncodeAddrs returns addresses as messages carry them.
func EncodeAddrs(addrs []ma.Multiaddr) [][]byte {
	raw := make([][]byte, len(addrs))
	for i, addr := range addrs {
		raw[i] = addr.Bytes()
	}
	return raw
}

// DecodeAddrs is the inverse of [EncodeAddrs].
func DecodeAddrs(raw [][]byte) (addrs []ma.Multiaddr, err error) {
	for _, b := range raw {
		addr, err := ma.NewMultiaddrBytes(b)
		if err != nil {
			return nil, err
		}
		addrs = append(addrs, addr)
	}
	return addrs, nil
}

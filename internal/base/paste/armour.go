package paste

import (
	"bytes"
	"encoding/base32"
	"encoding/binary"
	"hash/crc32"
	"iter"
	"slices"
	"strings"
)

// Base 32 has one letter case and no character that a shell or a chat treats
// specially.
var armourEncoding = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567").WithPadding(base32.NoPadding)

// An Armour turns bytes into one word that survives being pasted. It is the word's prefix:
// lower-case letters, and then the digit of the format's version, which base 32 must lack.
type Armour string

// Encode returns the word, which ends with a checksum.
func (a Armour) Encode(raw []byte) string {
	return string(a) + armourEncoding.EncodeToString(binary.BigEndian.AppendUint32(slices.Clip(raw), crc32.ChecksumIEEE(raw)))
}

// Find yields, for each prefix in a text, the bytes behind it up to a checksum that is right
// and ends a word, or nil. Case, spaces, line breaks and quotes do not matter.
func (a Armour) Find(text string) iter.Seq[[]byte] {
	var letters []byte
	var endsWord []bool
	for _, r := range strings.ToLower(Text([]byte(text))) {
		if 'a' <= r && r <= 'z' || '0' <= r && r <= '9' {
			letters, endsWord = append(letters, byte(r)), append(endsWord, false)
		} else if len(letters) > 0 {
			endsWord[len(letters)-1] = true
		}
	}
	return func(yield func([]byte) bool) {
		for rest := letters; ; {
			var found bool
			_, rest, found = bytes.Cut(rest, []byte(a))
			if !found {
				return
			}
			start := len(letters) - len(rest)
			if !yield(upToChecksum(rest, func(n int) bool { return n == len(rest) || endsWord[start+n-1] })) {
				return
			}
		}
	}
}

func upToChecksum(letters []byte, mayEnd func(count int) bool) []byte {
	// The next prefix has such a digit, so no letter is decoded twice.
	if i := bytes.IndexAny(letters, "0189"); i >= 0 {
		letters = letters[:i]
	}
	const group = 8 // letters that make whole bytes
	raw, _ := armourEncoding.AppendDecode(nil, slices.Concat(letters, bytes.Repeat([]byte("a"), group-len(letters)%group)))
	for end, sum := 1, uint32(0); end+crc32.Size <= len(raw); end++ {
		sum = crc32.Update(sum, crc32.IEEETable, raw[end-1:end])
		if sum != binary.BigEndian.Uint32(raw[end:]) {
			continue
		}
		// Decoding ignores spare bits, so encode again to compare.
		if again := armourEncoding.AppendEncode(nil, raw[:end+crc32.Size]); bytes.HasPrefix(letters, again) && mayEnd(len(again)) {
			return raw[:end]
		}
		return nil // or a text could be made to have a checksum at every fifth byte
	}
	return nil
}

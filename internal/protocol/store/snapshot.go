package store

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"
)

// A snapshot is encoded as a line with its version; then a bucket, a key and a value for each entry,
// each behind its length as a varint; and last, in every version, the SHA-256 of all before it.
const (
	snapshotName   = "skipstone backup "
	snapshotHeader = snapshotName + "1\n"
)

// A Snapshot is a whole state in memory.
type Snapshot map[Bucket]map[string]proto.Message

// Take returns all that a transaction has, also what this version cannot read.
func Take(from Tx) Snapshot {
	s := Snapshot{}
	for _, b := range from.Buckets() {
		for key := range from.Around(b, "") {
			value := new(emptypb.Empty) // which keeps every field, as an unknown one
			from.Get(b, key, value)
			s.Put(b, key, value)
		}
	}
	return s
}

// Put sets a key's value.
func (s Snapshot) Put(b Bucket, key string, value proto.Message) {
	if s[b] == nil {
		s[b] = map[string]proto.Message{}
	}
	s[b][key] = value
}

// Fill puts all of the snapshot into a transaction.
func (s Snapshot) Fill(to Tx) { s.each(to.Put) }

func (s Snapshot) each(visit func(Bucket, string, proto.Message)) {
	for _, b := range slices.Sorted(maps.Keys(s)) {
		for _, key := range slices.Sorted(maps.Keys(s[b])) {
			visit(b, key, s[b][key])
		}
	}
}

// Encode returns what [Decode] reads.
func (s Snapshot) Encode() (raw []byte, err error) {
	raw = []byte(snapshotHeader)
	s.each(func(b Bucket, key string, value proto.Message) {
		encoded, failed := proto.Marshal(value)
		err = errors.Join(err, failed)
		raw = protowire.AppendString(raw, string(b))
		raw = protowire.AppendString(raw, key)
		raw = protowire.AppendBytes(raw, encoded)
	})
	sum := sha256.Sum256(raw)
	return append(raw, sum[:]...), err
}

// BeginsSnapshot reports whether an encoded [Snapshot], of any version, begins with these bytes.
func BeginsSnapshot(head []byte) bool { return bytes.HasPrefix(head, []byte(snapshotName)) }

// Decode refuses a snapshot that differs in any way from what was encoded.
func Decode(raw []byte) (Snapshot, error) {
	end := max(0, len(raw)-sha256.Size)
	if sum := sha256.Sum256(raw[:end]); !bytes.Equal(sum[:], raw[end:]) {
		return nil, errors.New("its checksum is wrong, so it has been cut short or changed")
	}
	rest, known := bytes.CutPrefix(raw[:end], []byte(snapshotHeader))
	if !known {
		return nil, errors.New("a later release has written it, and this program needs an upgrade to read it")
	}
	s := Snapshot{}
	for len(rest) > 0 {
		var fields [3][]byte
		for i := range fields {
			field, size := protowire.ConsumeBytes(rest)
			if size < 0 {
				return nil, fmt.Errorf("an entry is garbled: %w", protowire.ParseError(size))
			}
			fields[i], rest = field, rest[size:]
		}
		value := new(emptypb.Empty)
		if err := proto.Unmarshal(fields[2], value); err != nil {
			return nil, fmt.Errorf("an entry is garbled: %w", err)
		}
		s.Put(Bucket(fields[0]), string(fields[1]), value)
	}
	return s, nil
}

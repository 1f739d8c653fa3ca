package cases

import (
	"bytes"
	"context"
	"crypto/sha256"
	"math/rand/v2"
	"slices"
	"time"

	blockformat "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/protocol/catalogue"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
)

const (
	fileBlocks = 8
	blockSize  = 32 << 10
)

// fileOf returns the blocks of a member's file, which every instance can work out.
func fileOf(publisher *cert.Certificate) []blockformat.Block {
	noise, file := rand.NewChaCha8(sha256.Sum256([]byte(publisher.Peer))), make([]blockformat.Block, fileBlocks)
	for i := range file {
		data := make([]byte, blockSize)
		_, _ = noise.Read(data) // it never fails
		file[i] = blockformat.NewBlock(data)
	}
	return file
}

// findAndFetch is provideAndFind, after which each correct member adds a file and fetches
// another's in each round. Members that withhold have announced all those files too.
func findAndFetch(ctx context.Context, m *participant) error {
	if err := provideAndFind(ctx, m); err != nil {
		return err
	}
	if err := m.add(ctx); err != nil {
		return err
	}
	var withholder *adversary.Withholder
	if m.Faulty != nil && m.attack.Withholds() {
		withholder = m.claimFiles(ctx)
	}
	if err := m.Meet(ctx, "claimed"); err != nil {
		return err
	}
	var s score
	if own := slices.IndexFunc(m.correct, func(c *cert.Certificate) bool { return c.Peer == m.Host.ID() }); own >= 0 {
		for round := range min(m.rounds, len(m.correct)-1) {
			s.add(m.fetch(ctx, fileOf(m.correct[(own+1+round)%len(m.correct)])))
		}
	}
	err := m.judge(ctx, "fetched", s)
	if withholder != nil {
		m.Record("withheld", float64(withholder.Asked.Load()))
	}
	return err
}

// add leaves a failed announcement to show in the fetches.
func (m *participant) add(ctx context.Context) error {
	if m.Faulty == nil {
		file := fileOf(m.Certificate())
		if err := m.store.PutMany(ctx, file); err != nil {
			return err
		}
		var hashes []multihash.Multihash
		for _, block := range file {
			hashes = append(hashes, block.Cid().Hash())
		}
		_ = m.DHT.ProvideMany(ctx, hashes)
	}
	return m.Meet(ctx, "added")
}

// claimFiles does not wait to overhear them, since an instance hears only what is sent to it.
func (m *participant) claimFiles(ctx context.Context) *adversary.Withholder {
	var keys []catalogue.Fingerprint
	for _, publisher := range m.correct {
		for _, block := range fileOf(publisher) {
			keys = append(keys, catalogue.FingerprintOf(block.Cid().Hash()))
		}
	}
	withholder := m.Faulty.Withhold(int(m.faulty * float64(m.Seq)))
	m.Faulty.Claim(ctx, keys)
	return withholder
}

// fetch reports whether all of a file's bytes come in time.
func (m *participant) fetch(ctx context.Context, file []blockformat.Block) bool {
	defer m.Time("fetch", time.Now())
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var cids []cid.Cid
	for _, block := range file {
		cids = append(cids, block.Cid())
	}
	arrivals, err := m.Exchange.NewSession(ctx).GetBlocks(ctx, cids)
	if err != nil {
		return false
	}
	for got := range arrivals {
		file = slices.DeleteFunc(file, func(want blockformat.Block) bool { return bytes.Equal(want.RawData(), got.RawData()) })
	}
	return len(file) == 0
}

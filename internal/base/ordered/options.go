package ordered

import (
	"errors"
	"fmt"
	"math"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/sstable"
	logging "github.com/ipfs/go-log/v2"
)

var log = logging.Logger("skipstone/ordered")

// maxSublevels is how many flushes may await compaction before writes wait. A read looks into each.
const maxSublevels = 24

// options suit short keys that are spread evenly, and values that do not compress.
func options(f *fuse) *pebble.Options {
	o := &pebble.Options{
		FS:                    f,
		Logger:                logger{f},
		Cleaner:               cleaner{},
		FormatMajorVersion:    pebble.FormatTableFormatV6,
		CacheSize:             24 << 20, // the memtables count against it
		MemTableSize:          4 << 20,
		L0CompactionThreshold: 16,
		LBaseMaxBytes:         16 << 20,      // each compaction of some flushes writes all of that level again
		L0StopWritesThreshold: math.MaxInt32, // Write waits instead, since a wait in pebble cannot be ended
		MaxManifestFileSize:   1 << 20,
		MaxOpenFiles:          256,
		EventListener: &pebble.EventListener{
			DataCorruption: func(info pebble.DataCorruptionInfo) { f.blow(errors.Join(errDamaged, info.Details)) },
			BackgroundError: func(err error) {
				if !errors.Is(err, pebble.ErrCancelledCompaction) {
					f.blow(err)
				}
			},
		},
	}
	o.Experimental.ReadSamplingMultiplier = -1 // reads cause no writes
	for level := range o.TargetFileSizes {
		o.TargetFileSizes[level] = min(int64(4<<20)<<level, 16<<20) // a table's filter is read whole, and must fit the cache
	}
	o.Levels[0].Compression = func() *sstable.CompressionProfile { return sstable.NoCompression }
	o.Levels[0].BlockSize = 8 << 10
	o.Levels[0].FilterPolicy = bloom.FilterPolicy(8)
	return o
}

// cleaner deletes files, but bears the mark of one that archives them. Pebble then keeps no old logs for reuse.
type cleaner struct {
	pebble.DeleteCleaner
	archiverMark
}

type archiverMark struct{ pebble.ArchiveCleaner }

type logger struct{ fuse *fuse }

func (logger) Infof(format string, args ...any)  { log.Debugf(format, args...) }
func (logger) Errorf(format string, args ...any) { log.Debugf(format, args...) }

// Fatalf may return, as nothing that pebble does afterwards reaches the folder.
func (l logger) Fatalf(format string, args ...any) {
	l.fuse.blow(fmt.Errorf("%w: %s", errDamaged, fmt.Sprintf(format, args...)))
}

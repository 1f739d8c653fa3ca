package storage

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/store"
)

// The files of a folder.
const (
	StateFile    = "authority.db"
	SwarmKeyFile = "swarm.key"
)

// The buckets. What each holds, and by which key, is in internal/pb/state.proto.
const (
	MetaBucket        store.Bucket = "meta"
	InvitationsBucket store.Bucket = "invitations"
	MembersBucket     store.Bucket = "members"
	ContactsBucket    store.Bucket = "contacts"
	KeysBucket        store.Bucket = "keys"
	VacanciesBucket   store.Bucket = "vacancies"
	RelaysBucket      store.Bucket = "relays"
	NamesBucket       store.Bucket = "names"
	AllowancesBucket  store.Bucket = "allowances"
	SpentBucket       store.Bucket = "spent"
	EvaluationsBucket store.Bucket = "evaluations"
	AddressesBucket   store.Bucket = "addresses"
	ProfilesBucket    store.Bucket = "profiles"
	PresencesBucket   store.Bucket = "presences"
	EventsBucket      store.Bucket = "events"
	AmendmentsBucket  store.Bucket = "amendments"
	ApplicantsBucket  store.Bucket = "applicants"
	SeatsBucket       store.Bucket = "seats"
	DuplicatesBucket  store.Bucket = "duplicates"
	// AdmissionsBucket has, by peer ID, a Ticket with only the address at which the peer
	// was last admitted: none if it came by an invitation of its own.
	AdmissionsBucket store.Bucket = "admissions"
	// SparesBucket has the lots of each source.
	SparesBucket store.Bucket = "spares"
	// ForgottenBucket has the endings of peers that the backup knows nothing of.
	ForgottenBucket store.Bucket = "forgotten"

	// These are what servers on etcd tell each other.
	ServersBucket store.Bucket = "servers"
	TouchedBucket store.Bucket = "touched"
	RosterBucket  store.Bucket = "roster"
)

// The keys in [MetaBucket].
const (
	SettingsKey    = "settings"
	RecoveryKey    = "recovery"
	RevocationsKey = "revocations"
	PolicyKey      = "policy"
	BackupKey      = "backup"
	SwarmKeyKey    = "swarm-key" // only in a backup
	RingKey        = "ring"
	RosterKey      = "roster"
	SlotsKey       = "slots"
	HeadKey        = "head"
	DraftKey       = "draft"
	ForkKey        = "fork"
	ReplicaKey     = "replica"
)

// TimeOf keeps a stored zero as the zero time.
func TimeOf(unixMilli int64) time.Time {
	if unixMilli == 0 {
		return time.Time{}
	}
	return time.UnixMilli(unixMilli)
}

// Numbered returns a key that sorts by its number.
func Numbered(i int) string { return string(binary.BigEndian.AppendUint32(nil, uint32(i))) }

// Empty deletes every key of a bucket.
func Empty(tx store.Tx, b store.Bucket) {
	for _, key := range slices.Collect(tx.Around(b, "")) {
		tx.Delete(b, key)
	}
}

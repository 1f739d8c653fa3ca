package storage

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/internal/protocol/store"
)

// AdmissionsBucket has, by peer ID, a Ticket with only the address at which the peer
// was last admitted: none if it came by an invitation of its own.
const AdmissionsBucket store.Bucket = "admissions"

const (
	StateFile = "authority.db"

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
	// These are what servers on etcd tell each other.
	ServersBucket store.Bucket = "servers"
	TouchedBucket store.Bucket = "touched"
	RosterBucket  store.Bucket = "roster"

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

const DuplicatesBucket store.Bucket = "duplicates"

// ForgottenBucket has the endings of peers that the backup knows nothing of.
const ForgottenBucket store.Bucket = "forgotten"

const SwarmKeyFile = "swarm.key"

func Numbered(i int) string { return string(binary.BigEndian.AppendUint32(nil, uint32(i))) }

func Empty(tx store.Tx, b store.Bucket) {
	for _, key := range slices.Collect(tx.Around(b, "")) {
		tx.Delete(b, key)
	}
}

package wire

import "time"

// The services that every relay offers to the circuits that end at it.
const (
	AuthorityService    = "skipstone/authority/1"
	QueryService        = "skipstone/query/1"
	OnionService        = "skipstone/onion/1"
	MailboxService      = "skipstone/mailbox/1"
	IntroductionService = "skipstone/introductions/1"
	KnockService        = "skipstone/knock/1"
	RendezvousService   = "skipstone/rendezvous/1"
)

// Sizes in bytes.
const (
	NonceSize  = 16
	CookieSize = 32
)

// What the ends of a circuit expect of each other.
const (
	// AskTimeout is how long a relay has to connect, or to take one step.
	AskTimeout = 3 * time.Second
	// AuthorityTimeout is how long the authority has to answer a relay.
	AuthorityTimeout = 10 * time.Second
	// QueryTimeout is how long a last relay has for a query.
	QueryTimeout = 15 * time.Second
	// MeetingTimeout is how long a service waits at a rendezvous for its visitor.
	MeetingTimeout = time.Minute
)

// A request costs each of a point's services a pairing. So a point passes on only so many
// that have no pass, and a service takes no more from any one point.
const (
	RequestsPerSecond = 10
	RequestBurst      = 50
)

// What one circuit may have its last relay send as onions.
const (
	InjectionsPerSecond = 25
	InjectionBurst      = 100
)

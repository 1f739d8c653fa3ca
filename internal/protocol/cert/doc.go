// Package cert holds the signed documents of a Skipstone network and verifies
// them: the [Charter] that fixes its parameters, the [Certificate] that gives a
// member its place, and the [Addresses] at which a member says it listens.
//
// A network is named by the peer ID of its first authority. The authority's key signs each
// kind of document under a domain of its own. If the network has stewards, a quorum of them
// can change that key, and what it may do alone, by an [Amendment].
//
// Documents are immutable once signed or opened, and may be shared between goroutines.
package cert

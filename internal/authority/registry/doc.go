// Package registry decides who is a member: invitations, slots, certificates, labels, revocations, the
// log of events, and what a restored authority takes back.
//
// It is functions of a transaction. They use no network and keep nothing between calls, so the
// transaction is all the locking that they need.
package registry

// Package member is a member's side of the authority: its invitation, its credential, its calls to
// join, check in and leave, and the files that let it start again. It links nothing of the
// authority's server or store.
//
// A running node has one [Membership], which owns its current [trust.State].
package member

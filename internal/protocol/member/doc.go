// Package member is a member's side of the authority: its invitation, its credential, and its
// calls to join, check in and leave. It links nothing of the authority's server or store.
package member

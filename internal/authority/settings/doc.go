// Package settings is what an operator may change, and the addresses at which members dial the
// authority's servers.
//
// It keeps nothing outside the store, whose transactions are all its locking.
package settings

// Package census reads all that the authority knows of its network, for the status and the console.
//
// A census is one transaction. A [Taker] then verifies the certificates with the store free again, and
// replaces its cache of them whole, by an atomic pointer.
package census

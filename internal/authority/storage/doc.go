// Package storage is where the authority's state is kept, in one folder or in etcd, and runs
// transactions on it. Every other part stands on it.
//
// A [DB] holds no lock of its own. The store orders its transactions, also those of other processes,
// and what it caches is replaced whole, by atomic pointers. A [Tx] belongs to one goroutine.
package storage

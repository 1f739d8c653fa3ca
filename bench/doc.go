// Package bench measures Skipstone beside go-libp2p-kad-dht and Tor. It is all in
// test files, because virtual time needs a test, and runs only under `make bench`.
// docs/performance.md has the method.
package bench

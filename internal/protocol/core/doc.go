// Package core is the ByzSkip protocol as a state machine: the routing table,
// join, repair and leave, and k-redundant unicast and range multicast.
//
// It has no I/O, clock, goroutine or global randomness. A driver tells a [Node]
// what happened and when, then carries out the [Output] that [Node.Drain]
// returns, and calls [Node.Tick] at [Node.Deadline]. Package byzskip drives it
// on a libp2p host, and the simulator drives the same code in virtual time.
//
// The driver verifies certificates and authenticates links. The core checks
// everything else: expiry, signatures, and that a message fits the protocol.
//
// ByzSkip is the work of Teranishi, Akiyama and Abe.
package core

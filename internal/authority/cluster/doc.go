// Package cluster moves the state to etcd, adds and removes the servers that share it, and keeps their
// clocks in step.
//
// Servers agree through transactions alone. A [Clock] has no lock: [Clock.Mend] and
// [Clock.KeepInStep] must not overlap, and only the first changes what [Clock.WasSet] reads.
package cluster

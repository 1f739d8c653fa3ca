// Package publish signs what all members must hear, and tells them: the roster, the policy, and the
// notices that have them check in.
//
// A [Publisher] replaces its roster whole, by an atomic pointer, so serving one takes no lock. The rest
// of its state belongs to the goroutine in [Publisher.KeepRoster]. The policy is only in the store.
package publish

import logging "github.com/ipfs/go-log/v2"

var log = logging.Logger("skipstone/authority")

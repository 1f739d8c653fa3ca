// Package serve is what the parts of a serving authority share: the host, the limits on streams and
// callers, batched commits, and the duties of the leader. It knows what a call may cost, and leaves
// the answer to the other parts.
//
// A [Server] has no mutex. One goroutine commits the batches and another answers the gate's
// questions, and callers reach both by channels. The rates, the quotas and the room lock themselves.
package serve

import logging "github.com/ipfs/go-log/v2"

var log = logging.Logger("skipstone/authority")

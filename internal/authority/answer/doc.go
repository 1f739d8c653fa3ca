// Package answer answers the authority's own protocol: joins, check-ins and leavings, and the pages of
// the roster that members hand back after a restore.
//
// Each answer is one part of a batched transaction. A mutex guards the nodes' latest runs, by which it
// finds an identity that runs twice. It may be taken within a transaction, and is never held over one.
package answer

import logging "github.com/ipfs/go-log/v2"

var log = logging.Logger("skipstone/authority")

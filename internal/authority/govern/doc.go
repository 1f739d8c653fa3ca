// Package govern is the stewards' part: it drafts amendments, gives out requests, takes signatures, puts
// amendments in force and spreads them.
//
// All its state is in the store, and each step is one transaction. A [Spreader] holds only a channel
// that wakes it, and limits that lock themselves.
package govern

import logging "github.com/ipfs/go-log/v2"

var log = logging.Logger("skipstone/authority")

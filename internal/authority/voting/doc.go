// Package voting is the authority's part in open admission: it gives a newcomer a ticket, and a
// certificate if the members' verdicts on that ticket allow. Anyone may apply, so nothing is written
// until a newcomer is admitted.
//
// One mutex guards the tickets that are out and the jurors' unstored weights. It may be taken within
// a transaction, and is never held over one or over a call to a juror.
package voting

import logging "github.com/ipfs/go-log/v2"

var log = logging.Logger("skipstone/authority")

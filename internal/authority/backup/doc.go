// Package backup copies the state to a file, and makes an authority of such a file.
//
// It keeps no state. A backup is read in one transaction, and a restore works in a scratch folder
// until it links the finished file into place.
package backup

import logging "github.com/ipfs/go-log/v2"

var log = logging.Logger("skipstone/authority")

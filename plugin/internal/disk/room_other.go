//go:build !windows

package disk

import "syscall"

// noRoom are the errors of a full disk, a quota, and a limit on the size of files.
var noRoom = []error{syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG}

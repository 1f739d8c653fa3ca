//go:build !windows

package atomicfile

import "syscall"

var noSpace = []syscall.Errno{syscall.ENOSPC, syscall.EDQUOT}

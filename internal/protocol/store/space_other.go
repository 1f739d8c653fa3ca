//go:build !windows

package store

import "syscall"

var noSpace = []syscall.Errno{syscall.ENOSPC, syscall.EDQUOT}

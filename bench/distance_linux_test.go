package bench

import (
	"net"
	"syscall"
)

// acknowledge has TCP do so at once. Tor leaves Nagle's algorithm on, which with the large
// segments of loopback would hold most of its writes for a delayed acknowledgement.
func acknowledge(conn *net.TCPConn) {
	_ = must(conn.SyscallConn()).Control(func(fd uintptr) {
		_ = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_QUICKACK, 1)
	})
}

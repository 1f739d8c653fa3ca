//go:build !linux

package bench

import "net"

func acknowledge(*net.TCPConn) {}

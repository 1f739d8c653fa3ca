package devnet

import (
	"math/rand/v2"
	"net"
	"os"
	"runtime"
	"strconv"
	"sync"
	"syscall"
)

// claims keeps the sockets of FreePort from the garbage collector, which would close them.
var claims sync.Map

// FreePort returns a loopback TCP port that is free now. It is below those that the
// system gives to outgoing connections, so that it stays free while its process is
// stopped. The caller's process keeps the UDP port of the same number, so that no other
// caller, in any process, is given the port before something listens on it.
func FreePort() string {
	const low, high = 20000, 32000
	for tries := 0; ; tries++ {
		port := strconv.Itoa(low + rand.N(high-low))
		if claim(net.JoinHostPort("127.0.0.1", port)) || tries >= high {
			return port // if none is free, the process that listens says so
		}
	}
}

// probeProcesses has package os make the one fork for which it takes no lock, which is at its first use of a process.
var probeProcesses = sync.OnceFunc(func() {
	if self, err := os.FindProcess(os.Getpid()); err == nil {
		_ = self.Release()
	}
})

func claim(addr string) bool {
	udp, err := net.ListenPacket("udp", addr)
	if err != nil {
		return false
	}
	claims.Store(addr, udp)
	// A child that is forked meanwhile would hold the port until it execs. Elsewhere, Listen takes this lock itself.
	if runtime.GOOS == "linux" {
		probeProcesses()
		syscall.ForkLock.RLock()
		defer syscall.ForkLock.RUnlock()
	}
	tcp, err := net.Listen("tcp", addr)
	return err == nil && tcp.Close() == nil
}

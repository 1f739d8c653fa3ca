package devnet_test

import (
	"context"
	"net"
	"os/exec"
	"sync"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
)

func TestAFreePortIsFreeWhileProcessesStart(t *testing.T) {
	ctx, stop := context.WithCancel(t.Context())
	var starting sync.WaitGroup
	defer starting.Wait()
	defer stop()
	for range 4 {
		starting.Go(func() {
			for ctx.Err() == nil {
				_ = exec.Command("true").Run()
			}
		})
	}
	for range 500 {
		l, err := net.Listen("tcp", "127.0.0.1:"+devnet.FreePort())
		if err != nil {
			t.Fatal(err)
		}
		_ = l.Close()
	}
}

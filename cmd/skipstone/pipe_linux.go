package main

import (
	"context"
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/skipstone-net/skipstone/internal/base/clock"
)

// awaitRead returns once a pipe is empty. A write succeeds as soon as it fits into the pipe's
// buffer, even if the reader then ends without it.
func awaitRead(ctx context.Context, pipe *os.File) error {
	for ok := true; ok; ok = clock.Sleep(ctx, 10*time.Millisecond) {
		state := []unix.PollFd{{Fd: int32(pipe.Fd())}}
		if _, err := unix.Poll(state, 0); err != nil && !errors.Is(err, unix.EINTR) {
			return err
		}
		unread, err := unix.IoctlGetUint32(int(pipe.Fd()), unix.TIOCINQ)
		if err != nil || unread == 0 {
			return err
		}
		if state[0].Revents&unix.POLLERR != 0 {
			return errors.New("the program behind the pipe has ended without reading it all")
		}
	}
	return ctx.Err()
}

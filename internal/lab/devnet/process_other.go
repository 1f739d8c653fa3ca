//go:build !unix

package devnet

import (
	"errors"
	"os"
	"os/exec"
)

func tryLock(*os.File, bool) (bool, error) {
	return false, errors.New("a devnet needs Linux, macOS or another Unix: on Windows, use WSL")
}

func detach(*exec.Cmd) {}

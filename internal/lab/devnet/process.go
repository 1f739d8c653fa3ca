package devnet

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const stopGrace = 20 * time.Second

// A process is one that may have been started by an earlier command.
//
// It inherits a lock on its pid file, which the system drops when it ends. So a
// pid is believed only while that lock is held, and no signal ever goes to a
// stranger who has been given the number since.
type process struct{ base string }

func (p process) pidFile() string { return p.base + ".pid" }
func (p process) logFile() string { return p.base + ".log" }

// start does nothing if the process is running.
func (p process) start(cmd *exec.Cmd) error {
	pidFile, err := os.OpenFile(p.pidFile(), os.O_CREATE|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	defer pidFile.Close()
	if free, err := tryLock(pidFile, true); !free {
		return err
	}
	logFile, err := os.OpenFile(p.logFile(), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer logFile.Close()
	cmd.Stdout, cmd.Stderr, cmd.ExtraFiles = logFile, logFile, []*os.File{pidFile}
	detach(cmd)
	if err := pidFile.Truncate(0); err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	go func() { _ = cmd.Wait() }()
	_, err = fmt.Fprintln(pidFile, cmd.Process.Pid)
	return err
}

func (p process) pid() (pid int, running bool) {
	f, err := os.Open(p.pidFile())
	if err != nil {
		return 0, false
	}
	defer f.Close()
	if free, err := tryLock(f, false); free || err != nil {
		return 0, false
	}
	raw, _ := os.ReadFile(p.pidFile())
	pid, err = strconv.Atoi(strings.TrimSpace(string(raw)))
	return pid, err == nil && pid > 1
}

// stop returns once the process has ended. It kills one that will not.
func (p process) stop(kill bool) error {
	signals := []os.Signal{syscall.SIGTERM, syscall.SIGKILL}
	if kill {
		signals = signals[1:]
	}
	for _, signal := range signals {
		pid, running := p.pid()
		if !running {
			return nil
		}
		target, err := os.FindProcess(pid)
		if err == nil {
			err = target.Signal(signal)
		}
		if err != nil && !errors.Is(err, os.ErrProcessDone) {
			return fmt.Errorf("stopping process %d: %w", pid, err)
		}
		for deadline := time.Now().Add(stopGrace); time.Now().Before(deadline); time.Sleep(pollInterval / 5) {
			if _, running := p.pid(); !running {
				return nil
			}
		}
	}
	return fmt.Errorf("the process in %s does not end", p.pidFile())
}

func (p process) logTail() string {
	raw, _ := os.ReadFile(p.logFile())
	lines := strings.Split(strings.TrimSpace(string(raw)), "\n")
	return strings.Join(lines[max(0, len(lines)-5):], "\n")
}

package rig

import "strings"

// LoggedDaemon is [Program.AnyDaemon] for a test that goes on reading the output, or needs the process.
func (p Program) LoggedDaemon() (Stop, *Transcript) {
	p.T.Helper()
	return p.serve(func(output string) bool { return strings.Contains(output, "Daemon is ready") }, "daemon")
}

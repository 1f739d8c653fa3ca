package testground

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"text/tabwriter"
	"time"
)

// A Summary is the outcome of a run.
type Summary struct {
	Case              string
	Instances, Passed int
	// Failures counts the instances that failed, by cause.
	Failures map[string]int
	Metrics  map[string][]float64
}

// A Runner runs instances as local processes.
type Runner struct {
	// Command starts one instance.
	Command []string
}

// Run starts each instance, with a sync service on loopback, and leaves each one's
// files in a folder of its own in dir.
func (r Runner) Run(ctx context.Context, run Run, dir string) (Summary, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return Summary{}, err
	}
	server := &http.Server{Handler: NewSyncService(), ReadHeaderTimeout: time.Minute}
	go func() { _ = server.Serve(listener) }()
	defer server.Close()
	_, port, _ := net.SplitHostPort(listener.Addr().String())

	// One that crashes cannot tell the others, who would wait for it.
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	s := Summary{Case: run.Case, Instances: run.Total(), Failures: map[string]int{}, Metrics: map[string][]float64{}}
	var instances sync.WaitGroup
	var mu sync.Mutex
	started := 0
	for _, g := range run.Groups {
		var params []string
		for name, value := range g.Params {
			params = append(params, name+"="+value)
		}
		for range g.Count {
			outputs := filepath.Join(dir, strconv.Itoa(started))
			started++
			cmd := exec.CommandContext(ctx, r.Command[0], r.Command[1:]...)
			cmd.Env = []string{
				"TEST_PLAN=skipstone", "TEST_CASE=" + run.Case, "TEST_RUN=local", "TEST_GROUP_ID=" + g.ID,
				fmt.Sprint("TEST_INSTANCE_COUNT=", run.Total()), fmt.Sprint("TEST_GROUP_INSTANCE_COUNT=", g.Count),
				"TEST_INSTANCE_PARAMS=" + strings.Join(params, "|"), "TEST_OUTPUTS_PATH=" + outputs, "TEST_TEMP_PATH=" + outputs,
				"TEST_SIDECAR=false", "SYNC_SERVICE_HOST=127.0.0.1", "SYNC_SERVICE_PORT=" + port,
			}
			instances.Go(func() {
				e, err := runInstance(cmd, outputs)
				mu.Lock()
				defer mu.Unlock()
				switch s.readMetrics(outputs); {
				case e.Failure != nil:
					s.Failures[e.Failure.Error]++
				case e.Success != nil:
					s.Passed++
				default:
					s.Failures[fmt.Sprint("no outcome: ", cmp.Or(context.Cause(ctx), err))]++
					cancel(errors.New("another instance has crashed"))
				}
			})
		}
	}
	instances.Wait()
	return s, nil
}

// runInstance returns the last outcome that the instance printed.
func runInstance(cmd *exec.Cmd, outputs string) (last event, err error) {
	if err := os.MkdirAll(outputs, 0o700); err != nil {
		return last, err
	}
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	err = cmd.Run()
	for raw := range bytes.Lines(stdout.Bytes()) {
		if line := (logLine{}); json.Unmarshal(raw, &line) == nil && (line.Event.Success != nil || line.Event.Failure != nil) {
			last = line.Event
		}
	}
	return last, errors.Join(err, os.WriteFile(filepath.Join(outputs, "run.out"), stdout.Bytes(), 0o600),
		os.WriteFile(filepath.Join(outputs, "run.err"), stderr.Bytes(), 0o600))
}

func (s *Summary) readMetrics(outputs string) {
	results, _ := os.ReadFile(filepath.Join(outputs, resultsFile)) // one that failed early has none
	for raw := range bytes.Lines(results) {
		if p := (point{}); json.Unmarshal(raw, &p) == nil {
			s.Metrics[p.Name] = append(s.Metrics[p.Name], p.Measures.Value)
		}
	}
}

// Print writes the summary for people.
func (s Summary) Print(w io.Writer) error {
	fmt.Fprintf(w, "%s: %d of %d instances passed\n", s.Case, s.Passed, s.Instances)
	for _, cause := range slices.Sorted(maps.Keys(s.Failures)) {
		fmt.Fprintf(w, "  %d failed: %q\n", s.Failures[cause], cause)
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "  metric\tcount\tleast\tmedian\tmost")
	for _, name := range slices.Sorted(maps.Keys(s.Metrics)) {
		v := slices.Sorted(slices.Values(s.Metrics[name]))
		fmt.Fprintf(table, "  %s\t%d\t%.5g\t%.5g\t%.5g\n", name, len(v), v[0], v[len(v)/2], v[len(v)-1])
	}
	return table.Flush()
}

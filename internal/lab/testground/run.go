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
	// Warning is why the results of an instance did not reach InfluxDB, if so.
	Warning string
}

// A Runner runs instances as local processes.
type Runner struct {
	// Command starts one instance.
	Command []string
	// InfluxDB, if not empty, is the URL to which instances send their results.
	InfluxDB string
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
	id := run.ID + "-" + time.Now().UTC().Format("20060102T150405.000") // InfluxDB tells runs apart by it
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
				"TEST_PLAN=skipstone", "TEST_CASE=" + run.Case, "TEST_RUN=" + id, "TEST_GROUP_ID=" + g.ID,
				fmt.Sprint("TEST_INSTANCE_COUNT=", run.Total()), fmt.Sprint("TEST_GROUP_INSTANCE_COUNT=", g.Count),
				"TEST_INSTANCE_PARAMS=" + strings.Join(params, "|"), "TEST_OUTPUTS_PATH=" + outputs, "TEST_TEMP_PATH=" + outputs,
				"TEST_SIDECAR=false", "SYNC_SERVICE_HOST=127.0.0.1", "SYNC_SERVICE_PORT=" + port,
				"INFLUXDB_URL=" + r.InfluxDB, fmt.Sprint("TEST_DISABLE_METRICS=", run.DisableMetrics),
			}
			instances.Go(func() {
				e, warning, err := runInstance(cmd, outputs)
				mu.Lock()
				defer mu.Unlock()
				s.Warning = cmp.Or(s.Warning, warning)
				for _, p := range readPoints(outputs) {
					s.Metrics[p.Name] = append(s.Metrics[p.Name], p.Measures.Value)
				}
				switch {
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

// runInstance returns the last outcome that the instance printed, and any warning.
func runInstance(cmd *exec.Cmd, outputs string) (last event, warning string, err error) {
	if err := os.MkdirAll(outputs, 0o700); err != nil {
		return last, "", err
	}
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	err = cmd.Run()
	for raw := range bytes.Lines(stdout.Bytes()) {
		var line logLine
		if json.Unmarshal(raw, &line) != nil {
			continue
		}
		if e := line.Event; e.Success != nil || e.Failure != nil {
			last = e
		} else if e.Message != nil && strings.HasPrefix(e.Message.Message, influxWarning) {
			warning = e.Message.Message
		}
	}
	return last, warning, errors.Join(err, os.WriteFile(filepath.Join(outputs, "run.out"), stdout.Bytes(), 0o600),
		os.WriteFile(filepath.Join(outputs, "run.err"), stderr.Bytes(), 0o600))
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

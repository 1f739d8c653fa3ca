package testground_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/internal/lab/testground"
)

// The test binary is the instance too.
func TestMain(m *testing.M) {
	if !slices.Contains(os.Args, "instance") {
		os.Exit(m.Run())
	}
	_ = testground.Main(context.Background(), func(_ context.Context, in *testground.Instance) error {
		in.Record("a b,c", float64(in.Seq)/2)
		if in.Case == "failing" {
			return errors.New("as planned")
		}
		return nil
	})
}

// An influx is a mock, which answers with each of its refusals once and then stores.
type influx struct {
	url string

	mu       sync.Mutex
	refusals []int
	lines    []string
}

func newInflux(t *testing.T, refusals ...int) *influx {
	db := &influx{refusals: refusals}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		db.mu.Lock()
		defer db.mu.Unlock()
		if r.Method != http.MethodPost || r.RequestURI != "/write?db=testground&precision=ns" {
			t.Errorf("%s %s", r.Method, r.RequestURI)
		} else if len(db.refusals) > 0 {
			http.Error(w, "not now", db.refusals[0])
			db.refusals = db.refusals[1:]
		} else {
			db.lines = slices.AppendSeq(db.lines, strings.Lines(string(body)))
			w.WriteHeader(http.StatusNoContent)
		}
	}))
	t.Cleanup(server.Close)
	db.url = server.URL
	return db
}

func (db *influx) stored() []string {
	db.mu.Lock()
	defer db.mu.Unlock()
	return slices.Sorted(slices.Values(db.lines))
}

func runWith(t *testing.T, url, global, group string, count int) testground.Summary {
	t.Helper()
	c := parse(t, fmt.Sprintf("global = { %s }\ngroups = [{ id = %q, instances = { count = %d } }]", global, group, count))
	runner := testground.Runner{Command: []string{rig.Must(os.Executable()), "instance"}, InfluxDB: url}
	summary, err := runner.Run(t.Context(), c.Runs[0], t.TempDir())
	rig.Check(t, err)
	return summary
}

func TestResultsReachInfluxDB(t *testing.T) {
	db := newInflux(t)
	summary := runWith(t, db.url+"/", `case = "c"`, "x=y z", 2)
	rig.Equal(t, "passed", summary.Passed, 2)
	rig.Equal(t, "warning", summary.Warning, "")
	varying := regexp.MustCompile(`-\d{8}T[\d.]+| \d{19}`)
	rig.Equal(t, "points", varying.ReplaceAllString(strings.Join(db.stored(), ""), "~"),
		`results.skipstone-c.a\ b\,c.point,group_id=x\=y\ z,run=default~ value=0.5~
results.skipstone-c.a\ b\,c.point,group_id=x\=y\ z,run=default~ value=1~
`)
}

func TestEachRunHasItsOwnTagEvenIfItFails(t *testing.T) {
	db := newInflux(t)
	for range 2 {
		rig.Equal(t, "failed", runWith(t, db.url, `case = "failing"`, "", 1).Failures["as planned"], 1)
	}
	series := map[string]bool{}
	for _, line := range db.stored() {
		rig.Contains(t, line, ".point,run=")
		name, _, _ := strings.Cut(line, " value=")
		series[name] = true
	}
	rig.Equal(t, "series", len(series), 2)
}

func TestDisabledMetricsStayLocal(t *testing.T) {
	db := newInflux(t)
	summary := runWith(t, db.url, `case = "c", disable_metrics = true`, "all", 1)
	rig.Equal(t, "local values", len(summary.Metrics["a b,c"]), 1)
	rig.Equal(t, "points", len(db.stored()), 0)
}

func TestABusyInfluxDBIsAskedAgain(t *testing.T) {
	db := newInflux(t, 503, 500)
	rig.Equal(t, "warning", runWith(t, db.url, `case = "c"`, "all", 1).Warning, "")
	rig.Equal(t, "points", len(db.stored()), 1)
}

func TestAFailedUploadIsOnlyAWarning(t *testing.T) {
	for url, words := range map[string]string{
		newInflux(t, 404).url:                           "404 Not Found: not now",
		newInflux(t, 503, 503, 503).url:                 "503 Service Unavailable",
		strings.TrimPrefix(newInflux(t).url, "http://"): "INFLUXDB_URL must be a URL",
	} {
		summary := runWith(t, url, `case = "c"`, "all", 1)
		rig.Equal(t, "passed", summary.Passed, 1)
		rig.Contains(t, summary.Warning, "results did not reach InfluxDB", words)
	}
}

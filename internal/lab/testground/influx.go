package testground

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/skipstone-net/skipstone/internal/base/clock"
)

const (
	// influxLimit bounds the upload, which delays the instance's outcome.
	influxLimit    = 15 * time.Second
	influxAttempts = 3
	influxPause    = 250 * time.Millisecond
	// influxWarning begins the message of an instance whose upload has failed.
	influxWarning = "results did not reach InfluxDB: "
)

// InfluxDB's line protocol has no way to write a line break, or a final backslash.
var (
	escapeName = strings.NewReplacer(",", `\,`, " ", `\ `, "\n", `\ `, `\`, "/").Replace
	escapeTag  = strings.NewReplacer(",", `\,`, " ", `\ `, "\n", `\ `, `\`, "/", "=", `\=`).Replace
)

// uploadResults sends the instance's metrics to the InfluxDB that the environment
// names, if any.
func uploadResults(ctx context.Context) error {
	server := os.Getenv("INFLUXDB_URL")
	if disabled, _ := strconv.ParseBool(os.Getenv("TEST_DISABLE_METRICS")); disabled || server == "" {
		return nil
	}
	points := readPoints(os.Getenv("TEST_OUTPUTS_PATH"))
	if len(points) == 0 {
		return nil
	}
	to, err := url.Parse(server)
	if err != nil || to.Host == "" || to.Scheme != "http" && to.Scheme != "https" {
		return errors.New("INFLUXDB_URL must be a URL such as http://localhost:8086") // its value may hold a password
	}
	to = to.JoinPath("write")
	to.RawQuery = "db=testground&precision=ns"

	ctx, cancel := context.WithTimeout(ctx, influxLimit)
	defer cancel()
	lines := influxLines(points)
	for attempt := 1; ; attempt++ { // a point that comes twice is stored once
		transient, err := post(ctx, to, lines)
		if !transient || attempt == influxAttempts || !clock.Sleep(ctx, influxPause) {
			return err
		}
	}
}

// influxLines names and tags points as Testground's dashboard expects.
func influxLines(points []point) (lines []byte) {
	var tags []byte
	for _, tag := range [][2]string{{"group_id", os.Getenv("TEST_GROUP_ID")}, {"run", os.Getenv("TEST_RUN")}} {
		if tag[1] != "" { // InfluxDB refuses an empty one
			tags = fmt.Appendf(tags, ",%s=%s", tag[0], escapeTag(tag[1]))
		}
	}
	for _, p := range points {
		name := fmt.Sprintf("results.%s-%s.%s.%s", os.Getenv("TEST_PLAN"), os.Getenv("TEST_CASE"), p.Name, p.Type)
		lines = fmt.Appendf(lines, "%s%s value=%g %d\n", escapeName(name), tags, p.Measures.Value, p.Time)
	}
	return lines
}

func post(ctx context.Context, to *url.URL, lines []byte) (transient bool, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, to.String(), bytes.NewReader(lines))
	if err != nil {
		return false, err
	}
	// No proxy: one that Docker has put in the environment cannot reach the control network.
	response, err := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true}}).Do(request)
	if err != nil {
		return true, err
	}
	defer response.Body.Close()
	if response.StatusCode/100 == 2 {
		return false, nil
	}
	why, _ := io.ReadAll(io.LimitReader(response.Body, 256))
	return response.StatusCode >= 500, fmt.Errorf("%s: %s", response.Status, bytes.TrimSpace(why))
}

package testground

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
)

// resultsFile holds an instance's metrics, one [point] a line.
const resultsFile = "results.out"

type point struct {
	Time     int64  `json:"ts"`
	Type     string `json:"type"`
	Name     string `json:"name"`
	Measures struct {
		Value float64 `json:"value"`
	} `json:"measures"`
}

// readPoints returns the metrics in an instance's folder.
func readPoints(outputs string) (points []point) {
	results, _ := os.ReadFile(filepath.Join(outputs, resultsFile)) // one that failed early has none
	for raw := range bytes.Lines(results) {
		if p := (point{}); json.Unmarshal(raw, &p) == nil {
			points = append(points, p)
		}
	}
	return points
}

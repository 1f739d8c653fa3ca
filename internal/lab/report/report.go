// Package report runs the simulator's experiments and draws them on one page.
package report

import (
	"bytes"
	_ "embed"
	"encoding/base64"
	"fmt"
	"html/template"
	"os"
	"path/filepath"
	"runtime"
	"sync"

	"golang.org/x/sync/errgroup"
	"gonum.org/v1/plot"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"

	"github.com/skipstone-net/skipstone/internal/lab/sim"
)

//go:embed page.html
var page string

// Options say how to make a report.
type Options struct {
	Seed uint64
	// Quick takes fewer and smaller samples.
	Quick    bool
	Progress sim.Progress
}

// size picks a sample size.
func (o Options) size(full, quick int) int {
	if o.Quick {
		return quick
	}
	return full
}

// A figure is one or more plots side by side.
type figure struct {
	Name, Title, Caption string
	plots                []*plot.Plot

	Image template.URL
}

var figures = []func(Options) (figure, error){found, delivery, baselines, scaling, paths, multicast, circuits, admission, multipath}

// Write makes dir/index.html, which needs no other file, and returns its path.
// Each chart is also saved beside it as SVG.
func Write(dir string, o Options) (string, error) {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	var drawn []figure
	for _, measure := range figures {
		f, err := measure(o)
		if err != nil {
			return "", err
		}
		svg, err := f.svg()
		if err == nil {
			err = os.WriteFile(filepath.Join(dir, f.Name+".svg"), svg, 0o644)
		}
		if err != nil {
			return "", fmt.Errorf("drawing %s: %w", f.Name, err)
		}
		f.Image = template.URL("data:image/svg+xml;base64," + base64.StdEncoding.EncodeToString(svg))
		drawn = append(drawn, f)
	}
	var html bytes.Buffer
	err := template.Must(template.New("").Parse(page)).Execute(&html, struct {
		Options
		Figures []figure
	}{o, drawn})
	if err != nil {
		return "", err
	}
	path := filepath.Join(dir, "index.html")
	return path, os.WriteFile(path, html.Bytes(), 0o644)
}

func (f figure) svg() ([]byte, error) {
	const width, height, margin = 26 * vg.Centimeter, 10 * vg.Centimeter, 4 * vg.Millimeter
	image := vgsvg.New(width, height)
	canvas := draw.New(image)
	canvas.SetColor(paper)
	canvas.Fill(canvas.Path()) // so that it reads on a dark page too
	tiles := draw.Tiles{Rows: 1, Cols: len(f.plots), PadX: 2 * margin, PadLeft: margin, PadRight: margin, PadTop: margin, PadBottom: margin}
	for i, tile := range plot.Align([][]*plot.Plot{f.plots}, tiles, canvas)[0] {
		f.plots[i].Draw(tile)
	}
	var svg bytes.Buffer
	_, err := image.WriteTo(&svg)
	return svg.Bytes(), err
}

// sweep measures each series at each x, on all cores.
func sweep[T any](o Options, task string, series int, xs []float64, measure func(series int, x float64) (T, error)) ([][]T, error) {
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	var mu sync.Mutex
	results, done := make([][]T, series), 0
	for s := range results {
		results[s] = make([]T, len(xs))
		for i, x := range xs {
			group.Go(func() (err error) {
				results[s][i], err = measure(s, x)
				mu.Lock()
				defer mu.Unlock()
				done++
				o.Progress.Report(task, done, series*len(xs))
				return err
			})
		}
	}
	return results, group.Wait()
}

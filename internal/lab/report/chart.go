package report

import (
	"image/color"
	"strconv"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
)

// The colours are Okabe and Ito's, which the colour-blind can tell apart.
var (
	paper     = color.White
	grey      = color.Gray{Y: 0x80}
	faint     = color.Gray{Y: 0xe4}
	blue      = color.RGBA{0x00, 0x72, 0xb2, 0xff}
	green     = color.RGBA{0x00, 0x9e, 0x73, 0xff}
	orange    = color.RGBA{0xe6, 0x9f, 0x00, 0xff}
	vermilion = color.RGBA{0xd5, 0x5e, 0x00, 0xff}
	purple    = color.RGBA{0xcc, 0x79, 0xa7, 0xff}
)

// A chart is a plot in the report's style.
type chart struct{ *plot.Plot }

func newChart(title, x, y string) chart {
	p := plot.New()
	p.Title.Text, p.X.Label.Text, p.Y.Label.Text = title, x, y
	for _, f := range []*font.Font{&p.Title.TextStyle.Font, &p.Legend.TextStyle.Font,
		&p.X.Label.TextStyle.Font, &p.Y.Label.TextStyle.Font, &p.X.Tick.Label.Font, &p.Y.Tick.Label.Font} {
		f.Variant, f.Size = "Sans", 10
	}
	p.Title.TextStyle.Font.Size, p.Title.Padding = 12, 6
	p.Legend.Left, p.Legend.XOffs, p.Legend.YOffs, p.Legend.ThumbnailWidth = true, 6, 6, 24
	p.Legend.Padding = 3
	grid := plotter.NewGrid()
	grid.Horizontal.Color, grid.Vertical.Color = faint, faint
	p.Add(grid)
	return chart{p}
}

func points[T any](xs []float64, results []T, y func(T) float64) plotter.XYs {
	xys := make(plotter.XYs, len(xs))
	for i, x := range xs {
		xys[i] = plotter.XY{X: x, Y: y(results[i])}
	}
	return xys
}

// measured draws a line with a dot at each measurement.
func (c chart) measured(label string, ink color.Color, xys plotter.XYs) {
	line := &plotter.Line{XYs: xys, LineStyle: draw.LineStyle{Color: ink, Width: 1.5}}
	dots := &plotter.Scatter{XYs: xys, GlyphStyle: draw.GlyphStyle{Color: ink, Radius: 2.2, Shape: draw.CircleGlyph{}}}
	c.Add(line, dots)
	if label != "" {
		c.Legend.Add(label, line, dots)
	}
}

// trace draws a line through many measurements.
func (c chart) trace(label string, ink color.Color, xys plotter.XYs) {
	line := &plotter.Line{XYs: xys, LineStyle: draw.LineStyle{Color: ink, Width: 1.5}}
	c.Add(line)
	c.Legend.Add(label, line)
}

// reference draws a dashed line.
func (c chart) reference(label string, ink color.Color, xys plotter.XYs) {
	line := &plotter.Line{XYs: xys, LineStyle: draw.LineStyle{Color: ink, Width: 1, Dashes: []vg.Length{4, 3}}}
	c.Add(line)
	if label != "" {
		c.Legend.Add(label, line)
	}
}

// ticks marks an axis at the given values.
func ticks(values ...float64) plot.ConstantTicks {
	marks := make(plot.ConstantTicks, len(values))
	for i, v := range values {
		marks[i] = plot.Tick{Value: v, Label: strconv.FormatFloat(v, 'f', -1, 64)}
	}
	return marks
}

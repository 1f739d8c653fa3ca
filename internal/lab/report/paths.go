package report

import (
	"cmp"
	"fmt"
	"image/color"
	"maps"
	"slices"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg/draw"

	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/sim"
)

// paths draws each member that a lookup touches once, in key order from left to
// right, on the row of the level at which it got the request.
func paths(o Options) (figure, error) {
	scenario := o.scenario(4, 0.3, adversary.Drop, false)
	scenario.Nodes = 1000
	origin, target, hops := scenario.Trace()

	level := map[*sim.Member]int{}
	for _, h := range hops {
		level[h.To] = max(level[h.To], h.Level)
	}
	rows := slices.Compact(slices.Sorted(maps.Values(level)))
	offset := func(m *sim.Member) int64 { return int64(m.Key.Position() - target.Key.Position()) }
	members := slices.SortedFunc(maps.Keys(level), func(a, b *sim.Member) int { return cmp.Compare(offset(a), offset(b)) })
	at := map[*sim.Member]plotter.XY{origin: {X: float64(len(members)-1) / 2, Y: float64(len(rows))}}
	for i, m := range members {
		at[m] = plotter.XY{X: float64(i), Y: float64(slices.Index(rows, level[m]))}
	}

	c := newChart("", "members in key order (not to scale)", "")
	marks := plot.ConstantTicks{{Value: float64(len(rows)), Label: "origin"}}
	for i, l := range rows {
		marks = append(marks, plot.Tick{Value: float64(i), Label: fmt.Sprint("level ", l)})
	}
	c.X.Tick.Marker, c.Y.Tick.Marker, c.Legend.Top, c.Legend.YOffs, c.Legend.Padding = plot.ConstantTicks{}, marks, true, 0, 4
	for _, h := range hops {
		c.Add(&plotter.Line{XYs: plotter.XYs{at[h.From], at[h.To]}, LineStyle: draw.LineStyle{Color: grey, Width: 0.7}})
	}
	dots := func(label string, ink color.Color, shape draw.GlyphDrawer, is func(*sim.Member) bool) {
		s := &plotter.Scatter{GlyphStyle: draw.GlyphStyle{Color: ink, Radius: 6, Shape: shape}}
		for _, m := range append(members, origin) {
			if is(m) {
				s.XYs = append(s.XYs, at[m])
			}
		}
		c.Add(s)
		c.Legend.Add(label, s)
	}
	dots("correct", blue, draw.CircleGlyph{}, func(m *sim.Member) bool { return !m.Faulty() && m != target })
	dots("faulty", vermilion, draw.BoxGlyph{}, (*sim.Member).Faulty)
	dots("target", green, draw.PyramidGlyph{}, func(m *sim.Member) bool { return m == target })
	caption := "k = 4 among 1,000 members, of which 30% drop everything. " +
		"Each correct member passes the request to the four around the key on a lower level, " +
		"skipping those that already have it. One correct member in each window is enough."
	return figure{Name: "paths", Title: "The k paths of one lookup", plots: []*plot.Plot{c.Plot}, Caption: caption}, nil
}

package sheet

import (
	"fmt"
	"image/color"
	"io"
	"math"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

// Chart is a set of curves over one pair of axes.
type Chart struct {
	Name   string // of its file, without the extension
	Title  string
	X, Y   Axis
	Series []*Series
}

// Series is one thing charted: a solid line through what was simulated, and a
// dashed one of the same colour for its formula. Either may be empty.
type Series struct {
	Label              string
	Simulated, Formula plotter.XYs
}

// Chart finds the sheet's chart of that name, starting it if need be.
func (s *Sheet) Chart(name, title string, x, y Axis) *Chart {
	for _, c := range s.Charts {
		if c.Name == name {
			return c
		}
	}
	s.Charts = append(s.Charts, &Chart{Name: name, Title: title, X: x, Y: y})
	return s.Charts[len(s.Charts)-1]
}

// Add extends the series with that label, starting it if need be. NaN leaves a value out.
func (c *Chart) Add(label string, x, simulated, formula float64) {
	s := c.series(label)
	if !math.IsNaN(simulated) {
		s.Simulated = append(s.Simulated, plotter.XY{X: x, Y: simulated})
	}
	if !math.IsNaN(formula) {
		s.Formula = append(s.Formula, plotter.XY{X: x, Y: formula})
	}
}

func (c *Chart) series(label string) *Series {
	for _, s := range c.Series {
		if s.Label == label {
			return s
		}
	}
	c.Series = append(c.Series, &Series{Label: label})
	return c.Series[len(c.Series)-1]
}

// The colours are Okabe and Ito's, which stay distinct for colour-blind readers.
var (
	colours = []color.RGBA{
		{0, 114, 178, 255}, {213, 94, 0, 255}, {0, 158, 115, 255}, {204, 121, 167, 255},
		{230, 159, 0, 255}, {86, 180, 233, 255}, {0, 0, 0, 255},
	}
	glyphs = []draw.GlyphDrawer{
		draw.CircleGlyph{}, draw.BoxGlyph{}, draw.PyramidGlyph{}, draw.RingGlyph{},
		draw.SquareGlyph{}, draw.TriangleGlyph{}, draw.CrossGlyph{},
	}
	dashes = []vg.Length{4, 3}
)

// Sizes in points.
const (
	chartWidth  = 600
	chartHeight = 320
	legendWidth = 150
	margin      = 10
)

// WriteSVG draws the chart, with its legend beside the curves.
func (c *Chart) WriteSVG(w io.Writer) error {
	p, legend := plot.New(), plot.NewLegend()
	p.Title.Text, p.Title.Padding = c.Title, margin
	legend.Top, legend.Left, legend.Padding = true, true, 4
	grid := plotter.NewGrid()
	grid.Horizontal.Color, grid.Vertical.Color = color.Gray{Y: 230}, color.Gray{Y: 230}
	p.Add(grid)
	if err := c.addSeries(p, &legend); err != nil {
		return fmt.Errorf("chart %s: %w", c.Name, err)
	}
	c.X.apply(&p.X)
	c.Y.apply(&p.Y)
	for _, f := range []*font.Font{
		&p.Title.TextStyle.Font, &legend.TextStyle.Font,
		&p.X.Label.TextStyle.Font, &p.X.Tick.Label.Font, &p.Y.Label.TextStyle.Font, &p.Y.Tick.Label.Font,
	} {
		f.Variant, f.Size = "Sans", 10
	}
	p.Title.TextStyle.Font.Size = 12

	svg := vgsvg.New(chartWidth, chartHeight)
	canvas := draw.New(svg)
	canvas.SetColor(color.White)
	canvas.Fill(canvas.Path())
	p.Draw(draw.Crop(canvas, margin, -legendWidth-margin, margin, -margin))
	legend.Draw(draw.Crop(canvas, chartWidth-legendWidth, 0, 0, -3*margin))
	_, err := svg.WriteTo(w)
	return err
}

func (c *Chart) addSeries(p *plot.Plot, legend *plot.Legend) error {
	paired := false
	for i, s := range c.Series {
		colour := colours[i%len(colours)]
		formula, err := plotter.NewLine(s.Formula)
		if err != nil {
			return err
		}
		line, points, err := plotter.NewLinePoints(s.Simulated)
		if err != nil {
			return err
		}
		formula.Color, formula.Dashes = colour, dashes
		line.Color, line.Width = colour, 1.3
		points.Color, points.Shape = colour, glyphs[i%len(glyphs)]
		p.Add(formula, line, points)
		if len(s.Simulated) == 0 {
			legend.Add(s.Label, formula)
		} else {
			legend.Add(s.Label, line, points)
			paired = paired || len(s.Formula) > 0
		}
	}
	if paired {
		legend.Add("formula", &plotter.Line{LineStyle: draw.LineStyle{Color: color.Gray{Y: 100}, Width: 1, Dashes: dashes}})
	}
	return nil
}

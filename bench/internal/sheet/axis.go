package sheet

import (
	"math"
	"strconv"

	"gonum.org/v1/plot"
)

// Axis describes one direction of a chart.
type Axis struct {
	Label string
	// Base is the step between the ticks of a logarithmic axis, and zero for a linear one.
	Base float64
}

// apply labels an axis whose range already covers the data.
func (a Axis) apply(axis *plot.Axis) {
	axis.Label.Text = a.Label
	if a.Base != 0 {
		axis.Scale, axis.Tick.Marker = plot.LogScale{}, logTicks(axis.Min, axis.Max, a.Base)
		return
	}
	ticks := linearTicks(axis.Min, axis.Max)
	axis.Min, axis.Max, axis.Tick.Marker = ticks[0].Value, ticks[len(ticks)-1].Value, ticks
}

// linearTicks covers a range with round steps. The library's own ticks can have too
// few digits, so that 1.05 and 1.1 both read 1.1.
func linearTicks(low, high float64) (ticks plot.ConstantTicks) {
	if high <= low {
		high = low + 1
	}
	const mostSteps = 8
	magnitude := math.Floor(math.Log10((high - low) / mostSteps))
	step := math.Pow(10, magnitude)
	for _, factor := range []float64{2, 2.5, 2} { // to 2, 5 and 10 times the start
		if step*mostSteps < high-low {
			step *= factor
		}
	}
	decimals := max(0, int(math.Ceil(-math.Log10(step)-1e-9)))
	for i := math.Floor(low / step); i <= math.Ceil(high/step); i++ {
		ticks = append(ticks, plot.Tick{Value: i * step, Label: strconv.FormatFloat(i*step, 'f', decimals, 64)})
	}
	return ticks
}

func logTicks(low, high, base float64) (ticks plot.ConstantTicks) {
	for v := math.Pow(base, math.Floor(math.Log(low)/math.Log(base))); v <= high; v *= base {
		if v >= low {
			ticks = append(ticks, plot.Tick{Value: v, Label: strconv.FormatFloat(v, 'f', -1, 64)})
		}
	}
	return ticks
}

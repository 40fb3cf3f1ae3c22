package calibrate

import (
	"math"
	"time"
)

// Zones is the transfer rate across the stroke.
type Zones struct {
	// TurnBytes is what a sequential read covers in a turn, at evenly spaced offsets.
	TurnBytes []int64
	// Skew is the share of a turn that is lost between tracks.
	Skew float64
}

// Zones times a sequential read of the given duration at each of several offsets.
func (p *Probe) Zones(period time.Duration, points int, each time.Duration) (Zones, error) {
	const chunk, fewest = 256 << 10, 6
	size := p.end - p.start
	most := min(size/2, 64<<20) / chunk
	var z Zones
	var skews []float64
	// Going inwards would run into the last point's read-ahead on a small device.
	for point := points - 1; point >= 0; point-- {
		off := p.start + alignDown((size-most*chunk)/int64(points-1)*int64(point))
		var ends []time.Duration
		for n := int64(0); n < most && (n < fewest || ends[n-1]-ends[0] < each); n++ {
			t, err := p.read(off+n*chunk, chunk)
			if err != nil {
				return z, err
			}
			ends = append(ends, t.Ended)
		}
		// Long stretches include changes of track, and single chunks mostly do not.
		overall, onTrack := typicalStep(ends, len(ends)/3), typicalStep(ends, 1)
		turnBytes := min(max(chunk*float64(period)/overall, leastTurnBytes), mostTurnBytes)
		z.TurnBytes = append([]int64{int64(turnBytes)}, z.TurnBytes...)
		skews = append(skews, overall/onTrack-1)
	}
	z.Skew = min(max(quantile(skews, 0.5), 0.02), 0.5)
	return z, nil
}

const leastTurnBytes, mostTurnBytes = 16 << 10, 64 << 20

// typicalStep is the median time per step over all stretches of n steps.
func typicalStep(ends []time.Duration, n int) float64 {
	var times []time.Duration
	for i := n; i < len(ends); i++ {
		times = append(times, ends[i]-ends[i-n])
	}
	return max(float64(quantile(times, 0.5))/float64(n), 1)
}

// TurnBytes is a quick and smooth measure of the zones, in about a second.
func (p *Probe) TurnBytes(period time.Duration) ([]int64, error) {
	z, err := p.Zones(period, 9, 70*time.Millisecond)
	if err != nil {
		return nil, err
	}
	return smooth(z.TurnBytes), nil
}

// smooth evens out the differences between surfaces. Track size falls linearly with
// radius, so its square falls linearly with offset. The line is Theil and Sen's,
// which ignores a few bad points.
func smooth(turnBytes []int64) []int64 {
	square := func(i int) float64 { return float64(turnBytes[i]) * float64(turnBytes[i]) }
	var slopes, intercepts []float64
	for i := range turnBytes {
		for j := range i {
			slopes = append(slopes, (square(i)-square(j))/float64(i-j))
		}
	}
	slope := quantile(slopes, 0.5)
	for i := range turnBytes {
		intercepts = append(intercepts, square(i)-slope*float64(i))
	}
	intercept := quantile(intercepts, 0.5)
	line := make([]int64, len(turnBytes))
	for i := range line {
		fitted := math.Sqrt(max(intercept+slope*float64(i), intercept/9, 0))
		line[i] = int64(min(max(fitted, leastTurnBytes), mostTurnBytes))
	}
	return line
}

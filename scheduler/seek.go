package scheduler

import (
	"math"
	"time"
)

// SeekCurve is the least time from issuing a read to seeing it complete, so it
// includes the overheads of the host and the drive. Point i is for a distance of
// (i/16)², which puts most points where the curve bends.
type SeekCurve [17]time.Duration

// NewSeekCurve samples a function of distance.
func NewSeekCurve(f func(distance Radius) time.Duration) (c SeekCurve) {
	for i := range c {
		root := Radius(i) / Radius(len(c)-1)
		c[i] = f(root * root)
	}
	return c
}

// Time interpolates the curve.
func (c *SeekCurve) Time(distance Radius) time.Duration {
	i, share := c.locate(distance)
	return c[i] + time.Duration(share*float64(c[i+1]-c[i]))
}

// Nudge moves the part of the curve around a distance. Neighbouring points follow
// by half, because their errors tend to be alike.
func (c *SeekCurve) Nudge(distance Radius, by time.Duration) {
	i, share := c.locate(distance)
	for j := max(i-1, 0); j <= min(i+2, len(c)-1); j++ {
		weight := 1 - math.Abs(float64(j-i)-share)/2
		c[j] = max(0, c[j]+time.Duration(weight*float64(by)))
	}
}

func (c *SeekCurve) locate(distance Radius) (point int, share float64) {
	x := math.Sqrt(float64(min(distance, 1))) * float64(len(c)-1)
	point = min(int(x), len(c)-2)
	return point, x - float64(point)
}

// typicalSeek and typicalPeriod rank the copies on a disk that has no calibration.
// Only their proportions matter.
var typicalSeek = NewSeekCurve(func(d Radius) time.Duration {
	return time.Duration((1 + 15*math.Sqrt(float64(d))) * float64(time.Millisecond))
})

const typicalPeriod = 8 * time.Millisecond

package scheduler

import (
	"math"
	"time"
)

// Angle is a rotation, in turns.
type Angle float64

// Wrap returns the same direction in [0, 1).
func (a Angle) Wrap() Angle { return a - Angle(math.Floor(float64(a))) }

// Signed returns the same direction in [-1/2, 1/2).
func (a Angle) Signed() Angle { return (a + 0.5).Wrap() - 0.5 }

// Time is how long a platter with the given period takes to turn through a.
func (a Angle) Time(period time.Duration) time.Duration {
	return time.Duration(float64(a) * float64(period))
}

// Turned is the angle that a platter with the given period covers in d.
func Turned(d, period time.Duration) Angle { return Angle(float64(d) / float64(period)) }

// Radius is a position or a distance along the stroke: 0 is the outermost track
// and 1 the innermost.
type Radius float64

// To is the distance between two positions.
func (r Radius) To(other Radius) Radius { return abs(r - other) }

func abs[T ~int64 | ~float64](x T) T { return max(x, -x) }

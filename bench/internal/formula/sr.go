package formula

import (
	"time"

	"nearhead/internal/theory"
)

// SR is the mean access time of an SR array on disks with any seek curve. Its heads
// wait in the middle of their data if centred, and otherwise where they last read.
func SR(seek theory.SeekCurve, turn time.Duration, s theory.Shape, centred bool) time.Duration {
	const steps = 1000
	var mean float64
	for i := range steps {
		x := (float64(i) + 0.5) / steps
		if centred {
			mean += float64(seek(x/2/s.Stripes)) / steps
		} else {
			mean += 2 * (1 - x) * float64(seek(x/s.Stripes)) / steps
		}
	}
	return time.Duration(mean + float64(turn)/(2*s.Replicas))
}

package daemon

import (
	"testing"
	"time"
)

func TestProcessorsFollowTheLoad(t *testing.T) {
	var p processors
	now, consumed := time.Unix(1, 0), time.Minute
	for i, step := range []struct {
		load float64
		many bool
	}{{0, false}, {0.6, false}, {0.95, true}, {3, true}, {0.6, true}, {0.1, false}, {0.6, false}} {
		now, consumed = now.Add(time.Second), consumed+time.Duration(step.load*float64(time.Second))
		if got := p.needsMany(now, consumed); got != step.many {
			t.Errorf("step %d, at a load of %v: %v", i, step.load, got)
		}
	}
}

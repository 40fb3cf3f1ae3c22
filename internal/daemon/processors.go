package daemon

import (
	"os"
	"runtime"
	"syscall"
	"time"
)

// processors keeps the daemon on one processor for as long as that is enough. A request
// passes between a few goroutines, and with a second processor each of those steps wakes
// a thread. That takes longer than the request's own work.
type processors struct {
	wide     bool
	at       time.Time
	consumed time.Duration
}

// Shares of one processor's time. Spreading the same work costs more, hence the gap.
const widenAbove, narrowBelow = 0.8, 0.4

// adjust follows the load since it was last called. It leaves a GOMAXPROCS that the user set.
func (p *processors) adjust() {
	var usage syscall.Rusage
	if os.Getenv("GOMAXPROCS") != "" || syscall.Getrusage(syscall.RUSAGE_SELF, &usage) != nil {
		return
	}
	if p.needsMany(time.Now(), time.Duration(usage.Utime.Nano()+usage.Stime.Nano())) {
		runtime.SetDefaultGOMAXPROCS()
	} else {
		runtime.GOMAXPROCS(1)
	}
}

func (p *processors) needsMany(now time.Time, consumed time.Duration) bool {
	load := float64(consumed-p.consumed) / float64(now.Sub(p.at))
	*p = processors{load > widenAbove || p.wide && load > narrowBelow, now, consumed}
	return p.wide
}

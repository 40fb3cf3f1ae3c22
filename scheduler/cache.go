package scheduler

// recentReads guesses at a drive's cache from the reads that it was sent.
type recentReads struct {
	spans [16]span
	next  int
}

type span struct{ off, end int64 }

// Nearly every drive keeps this many runs and reads this far ahead; few read
// further ahead than mostAhead.
const (
	leastRuns  = 4
	leastAhead = 64 << 10
	mostAhead  = 2 << 20
)

func (r *recentReads) latest(age int) *span {
	return &r.spans[(r.next+len(r.spans)-1-age)%len(r.spans)]
}

func (r *recentReads) add(off, end int64) {
	if s := r.latest(0); s.end == off && off > 0 {
		*s = span{max(s.off, off-leastAhead), end}
		return
	}
	r.spans[r.next] = span{off, end}
	r.next = (r.next + 1) % len(r.spans)
}

func (r *recentReads) drop(off, end int64) {
	for i, s := range r.spans {
		if off < s.end+leastAhead && s.off < end {
			r.spans[i] = span{}
		}
	}
}

// holds reports whether a read at off will very likely need no seek. Read-ahead
// counts only for the latest read, because the next one cuts it short.
func (r *recentReads) holds(off int64) bool {
	ahead := int64(leastAhead)
	for age := range leastRuns {
		if s := r.latest(age); s.end > 0 && s.off <= off && off < s.end+ahead {
			return true
		}
		ahead = 0
	}
	return false
}

// mayHold reports whether a read at off might need no seek.
func (r *recentReads) mayHold(off int64) bool {
	for _, s := range r.spans {
		if s.end > 0 && s.off <= off && off < s.end+mostAhead {
			return true
		}
	}
	return false
}

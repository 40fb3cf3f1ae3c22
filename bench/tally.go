package bench

import (
	"math"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"
	"gonum.org/v1/gonum/stat/distuv"
)

const (
	maxBatches = 32
	// Fewer requests than this support no interval.
	minSample = 30
	slowest   = 30 * 24 * time.Hour
)

// tally records a run of any length in constant memory. Successive latencies are
// correlated, so intervals come from the scatter between batches of time, not
// between requests. When the batches run out, neighbours merge and the width doubles.
type tally struct {
	width   time.Duration
	batches [maxBatches]batch
	elapsed time.Duration
	max     time.Duration
	// histogram covers the whole run, and is finer than those of the batches.
	histogram *hdrhistogram.Histogram

	reads, writes       int64
	readTime, writeTime float64
}

type batch struct {
	requests, bytes, latency float64 // sums
	histogram                *hdrhistogram.Histogram
}

func newHistogram(digits int) *hdrhistogram.Histogram {
	return hdrhistogram.New(1, int64(slowest), digits)
}

func (b *batch) merge(other batch) {
	b.requests += other.requests
	b.bytes += other.bytes
	b.latency += other.latency
	if b.histogram == nil {
		b.histogram = other.histogram
	} else if other.histogram != nil {
		b.histogram.Merge(other.histogram)
	}
}

// above counts the requests that took longer than limit.
func (b batch) above(limit int64) (n float64) {
	if b.histogram != nil {
		for _, bar := range b.histogram.Distribution() {
			if bar.From > limit {
				n += float64(bar.Count)
			}
		}
	}
	return n
}

func newTally() *tally { return &tally{width: time.Millisecond, histogram: newHistogram(3)} }

func (t *tally) add(q Request, done, latency time.Duration) {
	for done/t.width >= maxBatches {
		var wider [maxBatches]batch
		for i, b := range t.batches {
			wider[i/2].merge(b)
		}
		t.batches, t.width = wider, 2*t.width
	}
	b := &t.batches[done/t.width]
	if b.histogram == nil {
		b.histogram = newHistogram(2)
	}
	inRange := int64(min(latency, slowest))
	_, _ = b.histogram.RecordValue(inRange), t.histogram.RecordValue(inRange)
	b.merge(batch{requests: 1, bytes: float64(q.Len), latency: float64(latency)})
	t.elapsed, t.max = max(t.elapsed, done), max(t.max, latency)
	if q.Write {
		t.writes++
		t.writeTime += float64(latency)
	} else {
		t.reads++
		t.readTime += float64(latency)
	}
}

func (t *tally) result() Result {
	var all batch
	for _, b := range t.batches {
		all.merge(batch{requests: b.requests, bytes: b.bytes, latency: b.latency})
	}
	if all.requests == 0 {
		return Result{}
	}
	at := func(share float64) time.Duration {
		return min(time.Duration(t.histogram.ValueAtPercentile(100*share)), t.max)
	}
	seconds := max(t.elapsed, 1).Seconds()
	r := Result{
		Requests: t.reads + t.writes, Elapsed: t.elapsed,
		IOPS: all.requests / seconds, Bandwidth: all.bytes / seconds,
		Mean: time.Duration(all.latency / all.requests), P50: at(0.5), P99: at(0.99), P999: at(0.999), Max: t.max,
		Reads: t.reads, ReadMean: time.Duration(t.readTime / float64(max(t.reads, 1))),
		Writes: t.writes, WriteMean: time.Duration(t.writeTime / float64(max(t.writes, 1))),
	}
	for _, share := range curveShares() {
		r.curve = append(r.curve, quantile{share, at(share)})
	}
	if r.Requests >= minSample && t.elapsed > 4*t.width {
		r.Confidence = t.confidence(r, at)
	}
	return r
}

// curveShares steps evenly through the body and ever more finely into the tail.
func curveShares() (shares []float64) {
	for i := 1; i < 90; i += 2 {
		shares = append(shares, float64(i)/100)
	}
	for i := 10; i <= 40; i++ {
		shares = append(shares, 1-math.Pow(10, -float64(i)/10))
	}
	return shares
}

func (t *tally) confidence(r Result, at func(float64) time.Duration) Confidence {
	n := int(t.elapsed/t.width) + 1
	student := distuv.StudentsT{Sigma: 1, Nu: float64(n - 1)}.Quantile(0.975)
	// margin is the half-width for a ratio of two sums over the batches.
	margin := func(top, bottom func(int) float64) float64 {
		var x, y [maxBatches]float64
		var sumX, sumY, squares float64
		for i := range n {
			y[i], x[i] = top(i), bottom(i)
			sumX, sumY = sumX+x[i], sumY+y[i]
		}
		for i := range n {
			residual := y[i] - sumY/sumX*x[i]
			squares += residual * residual
		}
		return student * math.Sqrt(squares*float64(n)/float64(n-1)) / sumX
	}
	seconds := func(i int) float64 { return min(t.width, t.elapsed-time.Duration(i)*t.width).Seconds() }
	requests := func(i int) float64 { return t.batches[i].requests }
	around := func(value, margin float64) *Interval { return &Interval{max(value-margin, 0), value + margin} }
	// Woodruff's method: bound the share of requests beyond the percentile, and
	// read the latencies at those bounds.
	percentile := func(share float64) *Interval {
		limit := int64(at(share))
		m := margin(func(i int) float64 { return t.batches[i].above(limit) }, requests)
		m = max(m, student*math.Sqrt(share*(1-share)/float64(r.Requests)))
		if share+m >= 1 {
			return nil
		}
		return &Interval{float64(at(max(share-m, 0))), float64(at(share + m))}
	}
	c := Confidence{
		IOPS:      around(r.IOPS, margin(requests, seconds)),
		Bandwidth: around(r.Bandwidth, margin(func(i int) float64 { return t.batches[i].bytes }, seconds)),
		Mean:      around(float64(r.Mean), margin(func(i int) float64 { return t.batches[i].latency }, requests)),
		P50:       percentile(0.5), P99: percentile(0.99),
	}
	if c.P99 != nil { // what cannot bound p99 cannot bound the tail beyond it
		c.P999 = percentile(0.999)
	}
	return c
}

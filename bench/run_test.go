package bench

import (
	"context"
	"errors"
	"io"
	"math"
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"
	"time"

	"nearhead/internal/clock"
)

// server answers one request at a time, in order of arrival.
type server struct {
	clock   *clock.Virtual
	service func() time.Duration
	free    time.Duration
	fail    error
}

func (s *server) ReadAt(p []byte, _ int64) (int, error) {
	s.free = max(s.free, s.clock.Now()) + s.service()
	s.clock.Sleep(s.free - s.clock.Now())
	return len(p), s.fail
}

func (s *server) WriteAt(p []byte, off int64) (int, error) { return s.ReadAt(p, off) }

func fixed(d time.Duration) func() time.Duration { return func() time.Duration { return d } }

func exponential(mean time.Duration, seed uint64) func() time.Duration {
	random := rand.New(rand.NewPCG(seed, 7))
	return func() time.Duration { return time.Duration(random.ExpFloat64() * float64(mean)) }
}

func measure(ctx context.Context, t *testing.T, s *server, source Source, l Load) (r Result, err error) {
	t.Helper()
	s.clock = clock.NewVirtual()
	l.Clock = s.clock
	if source == nil {
		source, _ = Workload{Size: 1 << 30, WriteShare: 0.3}.Source()
	}
	if stuck := s.clock.Run(func() { r, err = Run(ctx, s, source, l) }); stuck != nil {
		t.Fatal(stuck)
	}
	return r, err
}

func mustMeasure(t *testing.T, service func() time.Duration, l Load) Result {
	t.Helper()
	r, err := measure(t.Context(), t, &server{service: service}, nil, l)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func near[T ~int64 | ~float64](t *testing.T, what string, got, want T, tolerance float64) {
	t.Helper()
	if math.Abs(float64(got-want)) > tolerance*float64(want) {
		t.Errorf("%s is %v, want %v", what, got, want)
	}
}

func TestClosedLoop(t *testing.T) {
	const ms = time.Millisecond
	r := mustMeasure(t, fixed(10*ms), Load{Depth: 4, Warmup: time.Second, Duration: 100 * time.Second})
	near(t, "IOPS", r.IOPS, 100, 0.001)
	near(t, "bandwidth", r.Bandwidth, 100*4096, 0.001)
	near(t, "mean", r.Mean, 40*ms, 0)
	near(t, "p99.9", r.P999, 40*ms, 0.001)
	near(t, "writes", r.Writes, 3000, 0.05)

	r = mustMeasure(t, fixed(10*ms), Load{Think: 30 * ms, Requests: 1000})
	near(t, "requests", r.Requests, 1000, 0)
	near(t, "IOPS with think time", r.IOPS, 25, 0.001)
	near(t, "mean with think time", r.Mean, 10*ms, 0)
}

// An M/M/1 queue's time in system is exponential with mean 1/(μ−λ), however few
// requests the client keeps outstanding.
func TestOpenLoopMatchesQueueingTheory(t *testing.T) {
	for _, depth := range []int{1, 0} {
		r := mustMeasure(t, exponential(10*time.Millisecond, 1), Load{Rate: 50, Depth: depth, Requests: 100_000})
		near(t, "IOPS", r.IOPS, 50, 0.02)
		near(t, "mean", r.Mean, 20*time.Millisecond, 0.04)
		near(t, "p99", float64(r.P99), math.Log(100)*20e6, 0.06)
	}
}

func TestOpenLoopChargesAStallToAllItDelays(t *testing.T) {
	calls := 0
	r := mustMeasure(t, func() time.Duration {
		if calls++; calls == 1000 {
			return 5 * time.Second
		}
		return time.Millisecond
	}, Load{Rate: 100, Depth: 1, Duration: 100 * time.Second})
	// The slowest 1% arrived in the stall's first second.
	near(t, "p99", r.P99, 4100*time.Millisecond, 0.06)
}

func TestOverloadIsReportedAndEnds(t *testing.T) {
	r := mustMeasure(t, fixed(10*time.Millisecond), Load{Rate: 10_000, Duration: 10 * time.Second})
	if !r.Saturated || r.Elapsed > 25*time.Second {
		t.Errorf("saturated %v after %v", r.Saturated, r.Elapsed)
	}
	near(t, "IOPS", r.IOPS, 100, 0.01)
	if mustMeasure(t, fixed(10*time.Millisecond), Load{Rate: 50, Duration: 10 * time.Second}).Saturated {
		t.Error("half load is reported as saturation")
	}
}

// Latencies in a queue are correlated, so intervals that assumed independence
// would cover the truth only about half of the time.
func TestIntervalsCoverTheTruth(t *testing.T) {
	const runs = 100
	truths := []float64{60, 25e6, math.Ln2 * 25e6}
	covered := make([]int, len(truths))
	for seed := range uint64(runs) {
		r := mustMeasure(t, exponential(10*time.Millisecond, seed), Load{Rate: 60, Depth: 1, Requests: 5000, Seed: seed})
		for i, in := range []*Interval{r.Confidence.IOPS, r.Confidence.Mean, r.Confidence.P50} {
			if in.Low <= truths[i] && truths[i] <= in.High && in.High-in.Low < 0.6*truths[i] {
				covered[i]++
			}
		}
	}
	for i, n := range covered {
		if n < runs*85/100 {
			t.Errorf("figure %d: %d of %d intervals hold the true value", i, n, runs)
		}
	}
}

func TestShortRunsGiveNoTailInterval(t *testing.T) {
	c := mustMeasure(t, exponential(time.Millisecond, 1), Load{Requests: 1000}).Confidence
	if c.P999 != nil || c.P50 == nil {
		t.Errorf("from 1000 requests: p50 %v, p99.9 %v", c.P50, c.P999)
	}
}

type list []Request

func (l *list) Next() (q Request, err error) {
	if len(*l) == 0 {
		return q, io.EOF
	}
	q, *l = (*l)[0], (*l)[1:]
	return q, nil
}

func TestReplayKeepsTheRecordedTimes(t *testing.T) {
	source := &list{{Len: 512}, {Len: 512}, {At: 8 * time.Second, Len: 512}}
	r, err := measure(t.Context(), t, &server{service: fixed(time.Second)}, source, Load{Speed: 2})
	if err != nil || r.Elapsed != 5*time.Second || r.Max != 2*time.Second {
		t.Errorf("elapsed %v, slowest %v, error %v", r.Elapsed, r.Max, err)
	}
}

func TestErrorsAndCancellationEndARun(t *testing.T) {
	_, err := measure(t.Context(), t, &server{service: fixed(1), fail: syscall.EIO}, nil, Load{Depth: 8})
	if !errors.Is(err, syscall.EIO) || !strings.Contains(err.Error(), "at offset") {
		t.Errorf("got %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	calls := 0
	r, err := measure(ctx, t, &server{service: func() time.Duration {
		if calls++; calls == 50 {
			cancel()
		}
		return time.Millisecond
	}}, nil, Load{})
	if !errors.Is(err, context.Canceled) || r.Requests != 50 {
		t.Errorf("got %d requests and %v", r.Requests, err)
	}
}

func TestBadLoadsAreRefused(t *testing.T) {
	for _, l := range []Load{
		{Depth: -1}, {Depth: 1 << 20}, {Duration: -1}, {Rate: math.NaN()}, {Speed: math.Inf(1)},
		{Rate: 1, Speed: 1}, {Rate: 1, Think: 1}, {Requests: -1},
	} {
		if l.Validate() == nil {
			t.Errorf("%+v was accepted", l)
		}
	}
}

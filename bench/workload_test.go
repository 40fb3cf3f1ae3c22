package bench

import (
	"math"
	"slices"
	"testing"
)

const draws = 200_000

// shares returns how often each block was asked for.
func shares(t *testing.T, w Workload, blocks int) []float64 {
	t.Helper()
	w.Size = int64(blocks)*4096 + 100
	s, err := w.Source()
	if err != nil {
		t.Fatal(err)
	}
	seen := make([]float64, blocks)
	for range draws {
		q, _ := s.Next()
		if q.Off%4096 != 0 || q.Len != 4096 || q.Write {
			t.Fatalf("got %+v", q)
		}
		seen[q.Off/4096] += 1.0 / draws
	}
	return seen
}

func TestUniformAndSequentialAreEven(t *testing.T) {
	for pattern, tolerance := range map[Pattern]float64{Uniform: 0.03, Sequential: 1e-6} {
		for _, share := range shares(t, Workload{Pattern: pattern}, 10) {
			near(t, string(pattern), share, 0.1, tolerance)
		}
	}
}

func TestZipfFollowsItsLaw(t *testing.T) {
	for _, theta := range []float64{0.5, 0.99, 1, 1.2} {
		seen := shares(t, Workload{Pattern: Zipf, Theta: theta}, 100)
		slices.Sort(seen)
		slices.Reverse(seen)
		total := 0.0
		for k := range seen {
			total += math.Pow(float64(k+1), -theta)
		}
		for _, k := range []int{1, 2, 3, 10} {
			near(t, "a rank's share", seen[k-1], math.Pow(float64(k), -theta)/total, 0.05)
		}
		if seen[99] == 0 {
			t.Error("a block is never chosen")
		}
	}
	near(t, "the only block's share", shares(t, Workload{Pattern: Zipf}, 1)[0], 1, 1e-6)
}

func TestNormalHasItsSpread(t *testing.T) {
	within := 0.0
	for _, share := range shares(t, Workload{Pattern: Normal}, 100)[40:60] {
		within += share
	}
	near(t, "the share within one deviation", within, 0.6827, 0.01)
}

func TestBadWorkloadsAreRefused(t *testing.T) {
	for _, w := range []Workload{
		{Size: 100}, {Size: 1 << 30, Pattern: "pareto"}, {Size: 1 << 30, BlockSize: 1 << 26},
		{Size: 1 << 30, WriteShare: 2}, {Size: 1 << 30, Theta: math.NaN()}, {Size: 1 << 30, Spread: -1},
	} {
		if _, err := w.Source(); err == nil {
			t.Errorf("%+v was accepted", w)
		}
	}
}

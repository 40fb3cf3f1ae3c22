package scheduler

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"
)

const period = 8333 * time.Microsecond

// spindle runs a little fast, and wanders.
func spindle(t time.Duration) Angle {
	return (Turned(t, period)*1.0001 + Angle(0.03*math.Sin(t.Seconds()/4))).Wrap()
}

// track feeds n samples, of which a share is late by up to a turn, and returns the
// mean error over the second half.
func track(p *Phase, now *time.Duration, n int, lateShare float64, rng *rand.Rand) (mean Angle) {
	for i := range n {
		*now += time.Duration(rng.Int64N(int64(100 * ms)))
		if predicted, _, _ := p.At(*now); i >= n/2 {
			mean += abs((predicted - spindle(*now)).Signed()) / Angle(n-n/2)
		}
		passed := spindle(*now)
		if rng.Float64() < lateShare {
			*now += time.Duration(rng.Int64N(int64(period)))
		}
		p.Observe(*now, passed)
	}
	return mean
}

func TestPhaseIgnoresLateSamples(t *testing.T) {
	for share, limit := range map[float64]Angle{0: 0.003, 0.1: 0.005, 0.3: 0.02} {
		p, now := NewPhase(period), time.Duration(0)
		if got := track(&p, &now, 4000, share, rand.New(rand.NewPCG(1, 1))); got > limit {
			t.Errorf("with %v of samples late, the error is %.4f of a turn", share, got)
		}
	}
}

func TestPhaseRelocksAfterIdle(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 2))
	p, now := NewPhase(period), time.Duration(0)
	if _, _, ok := p.At(0); ok {
		t.Fatal("locked without a sample")
	}
	track(&p, &now, 100, 0, rng)
	now += time.Hour
	if _, _, ok := p.At(now); ok {
		t.Fatal("still locked after an hour")
	}
	p.Observe(now+3*ms, spindle(now)) // the first sample is late
	if got := track(&p, &now, 4, 0, rng); got > 0.01 {
		t.Errorf("the error after two prompt samples is %.3f", got)
	}
}

func TestPhaseRecoversFromAJump(t *testing.T) {
	for _, jump := range []Angle{0.3, -0.3} {
		p, now := NewPhase(period), time.Duration(0)
		for range 100 {
			now += 50 * ms
			p.Observe(now, spindle(now)+jump)
		}
		if got := track(&p, &now, 8, 0, rand.New(rand.NewPCG(3, 3))); got > 0.01 {
			t.Errorf("the error after a jump of %v is %.3f", jump, got)
		}
	}
}

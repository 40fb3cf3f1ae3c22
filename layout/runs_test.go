package layout

import (
	"math"
	"testing"
)

func TestReplicasAreEvenlySpaced(t *testing.T) {
	measured := []int64{3 << 20, 2 << 20, 1 << 20}
	for _, c := range []struct {
		name       string
		turnBytes  []int64
		extentSize int64
		slot       Slot
		replicas   int
		turn, want float64 // bytes in a turn at the slot, and turns between replicas
	}{
		{"neighbouring tracks", measured, 256 << 20, 0, 2, 3 << 20, 1.5},
		{"between points", measured, 256 << 20, 75, 3, 1.5 * (1 << 20), 4.0 / 3},
		{"many replicas", measured, 256 << 20, 50, 4, 2 << 20, 0.25},
		{"an extent too small to match", measured, 4 << 20, 50, 2, 2 << 20, 0.5},
		{"unmeasured", nil, 256 << 20, 100, 2, 1 << 20, 0.5},
	} {
		g := Geometry{ExtentSize: c.extentSize}
		p := g.Place([]Disk{{Slots: 101, TurnBytes: c.turnBytes}}, 0, c.slot, c.replicas)
		first, _ := g.Address(p, 0, 0)
		second, _ := g.Address(p, 1, 0)
		if got := float64(second-first) / c.turn; math.Abs(got-c.want) > 0.02 {
			t.Errorf("%s: replicas are %.3f turns apart, want %.3f", c.name, got, c.want)
		}
	}
}

func TestAbsurdTurnsStillGiveValidPlaces(t *testing.T) {
	for _, turn := range []int64{math.MinInt64, 0, 1, math.MaxInt64} {
		disks := []Disk{{Slots: 12, TurnBytes: []int64{turn, 1 << 20}}}
		mustBuild(t, Spec{Kind: SR, Copies: 1, Replicas: 4, Size: MaxSize, Disks: disks})
	}
}

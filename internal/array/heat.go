package array

import (
	"math"
	"slices"
	"time"

	"nearhead/layout"
)

const (
	// heatHalfLife counts the time that the array runs. A nightly optimize thus weighs
	// the last day as much as all the days before.
	heatHalfLife = 24 * time.Hour
	coolInterval = 10 * time.Minute
	heatBands    = 64
)

type heatState struct{ cooled time.Duration }

// heatOf weighs a request. Placement can only shorten seeks, so a stream hardly counts,
// or one backup would outweigh a day of random reads.
func heatOf(sequential bool) float64 {
	if sequential {
		return 1.0 / 256
	}
	return 1
}

// warm counts a request, shared among the extents that it covers.
func (a *Array) warm(lo, hi int64, by layout.Heat) {
	a.cool()
	for _, p := range a.pieces(lo, hi) {
		share := float64(p.n) / float64(hi-lo)
		p.x.heat.Reads += by.Reads * share
		p.x.heat.Writes += by.Writes * share
	}
}

func (a *Array) cool() {
	now := a.clock.Now()
	if now-a.heat.cooled < coolInterval {
		return
	}
	factor := math.Exp2(-float64(now-a.heat.cooled) / float64(heatHalfLife))
	for x := range a.extents() {
		x.heat = layout.Heat{Reads: x.heat.Reads * factor, Writes: x.heat.Writes * factor}
	}
	a.heat.cooled = now
}

func (a *Array) heatByExtent() []layout.Heat {
	a.cool()
	heat := make([]layout.Heat, len(a.sheets[0].extents))
	for i, x := range a.sheets[0].extents {
		heat[i] = x.heat
	}
	return heat
}

func (a *Array) keepHeat() {
	if heat := a.heatByExtent(); slices.ContainsFunc(heat, func(h layout.Heat) bool { return h != layout.Heat{} }) {
		a.state.Heat = heat
	}
}

func (a *Array) restoreHeat() {
	a.heat.cooled = a.clock.Now()
	extents := a.sheets[0].extents
	for i, h := range a.state.Heat[:min(len(a.state.Heat), len(extents))] {
		extents[i].heat = h
	}
}

func (a *Array) heatByBand() []HeatBand {
	a.cool()
	stripe := a.sheets[0].StripeSize()
	bands := make([]HeatBand, min((a.state.Size+stripe-1)/stripe, heatBands))
	for x := range a.extents() {
		lo, hi := x.stripe()
		middle := float64(lo+min(hi, a.state.Size)) / 2
		band := &bands[min(int(middle/float64(a.state.Size)*float64(len(bands))), len(bands)-1)]
		band.Reads += x.heat.Reads
		band.Writes += x.heat.Writes
	}
	return bands
}

package study

import (
	"fmt"
	"math"

	"nearhead/bench/internal/ideal"
	"nearhead/bench/internal/sheet"
	"nearhead/layout"
	"nearhead/scheduler"
)

// chartHeads shows that nearest server does not leave the heads uniform.
func (s session) chartHeads(c ideal.Configuration) error {
	m, err := mirror(c, s.Options.Seed, seekReads)
	if err != nil {
		return err
	}
	bins := min(c.Zones, 20)
	bin := func(zone int) int { return zone * bins / c.Zones }
	visits, zones := make([]float64, bins), make([]float64, bins)
	for zone := range c.Zones {
		zones[bin(zone)]++
	}
	watched := 0
	m.Observe = func(arms []scheduler.Arm) {
		watched = (watched + 1) % len(arms)
		visits[bin(int(math.Round(float64(arms[watched].At)*float64(c.Zones-1))))]++
	}
	m.Run(s.rng())
	chart := s.Chart("seek-heads", fmt.Sprintf("Where nearest server leaves the heads of %d disks (simulated)", c.Disks),
		sheet.Axis{Label: "position (share of the stroke)"}, sheet.Axis{Label: "density of heads (uniform is 1)"})
	for i := range bins {
		position := (float64(i) + 0.5) / float64(bins)
		chart.Add(layoutName(c), position, visits[i]/seekReads*float64(c.Zones)/zones[i], math.NaN())
	}
	return nil
}

// chartLayouts compares the tables that create makes.
func (s session) chartLayouts() error {
	chart := s.Chart("seek", "Nearest server with two copies on ten disks (simulated)",
		sheet.Axis{Label: "zones", Base: 2}, sheet.Axis{Label: "mean seek (share of the stroke)"})
	for _, kind := range layout.Kinds() {
		for zones := 4; zones <= 256; zones *= 2 {
			m, err := mirror(ideal.Configuration{Kind: kind, Disks: 10, Zones: zones, Copies: 2}, s.Options.Seed, seekReads/4)
			if err != nil {
				return err
			}
			chart.Add(string(kind), float64(zones), m.Run(s.rng()).Read, math.NaN())
		}
	}
	return nil
}

package layout

import (
	"math"
	"strings"
	"testing"
)

func TestValidateRefuses(t *testing.T) {
	disks := equalDisks(4, 12)
	good := mustBuild(t, Spec{Kind: Chained, Copies: 2, Replicas: 2, Size: 8 * testExtent, Disks: disks})
	for _, c := range []struct {
		want   string
		damage func(*Table)
	}{
		{"extent size", func(t *Table) { t.ExtentSize = 1 << 62 }},
		{"chunk size", func(t *Table) { t.ChunkSize = 0 }},
		{"width", func(t *Table) { t.Width = 0 }},
		{"width", func(t *Table) { t.Width = math.MaxInt }},
		{"volume size", func(t *Table) { t.Size = math.MaxInt64 - BlockSize + 1 }},
		{"volume size", func(t *Table) { t.Size++ }},
		{"the limit", func(t *Table) { t.Size = 1 << 50 }},
		{"geometry needs 8", func(t *Table) { t.Extents = t.Extents[1:] }},
		{"the limit", func(t *Table) { t.Extents[0] = make([]Place, MaxPlaces) }},
		{"there are 4 disks", func(t *Table) { t.Extents[0][0].Disk = 4 }},
		{"0 replicas", func(t *Table) { t.Extents[0][0].Replicas = 0 }},
		{"0 runs", func(t *Table) { t.Extents[0][0].Runs = 0 }},
		{"5 runs", func(t *Table) { t.Extents[0][0].Runs = 5 }},
		{"which has 12", func(t *Table) { t.Extents[0][0].Slot = 11 }},
		{"which has 12", func(t *Table) { t.Extents[0][0].Slot = math.MaxUint32 }},
		{"used twice", func(t *Table) { t.Extents[0][0].Slot = 1 }},
		{"two copies", func(t *Table) { t.Extents[0][1].Disk, t.Extents[0][1].Slot = 0, 10 }},
	} {
		table := good.Clone()
		c.damage(table)
		if err := table.Validate(disks); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
	good.Extents[3] = nil
	if err := good.Validate(disks); err != nil {
		t.Errorf("after damage to its clones, and with an empty extent: %v", err)
	}
}

package layout

import (
	"cmp"
	"fmt"
	"math"
	"slices"
)

// These bounds keep every product and sum in Geometry's methods within an int64.
const (
	maxExtentSize = 1 << 40
	maxVolumeSize = MaxExtents * maxExtentSize
)

// Validate reports the first reason why t cannot be used on disks. It is safe on any
// input, and its cost depends only on the number of places. An extent may have none.
func (t *Table) Validate(disks []Disk) error {
	if err := t.check(); err != nil {
		return err
	}
	if len(disks) > MaxDisks {
		return fmt.Errorf("%d disks are too many: the limit is %d", len(disks), MaxDisks)
	}
	if len(t.Extents) != t.ExtentCount() {
		return fmt.Errorf("the table has %d extents, but its geometry needs %d", len(t.Extents), t.ExtentCount())
	}
	total := 0
	for _, places := range t.Extents {
		total += len(places)
	}
	if total > MaxPlaces {
		return fmt.Errorf("the table has %d places: the limit is %d", total, MaxPlaces)
	}
	all := make([]Place, 0, total)
	for e, places := range t.Extents {
		for i, p := range places {
			if err := t.checkPlace(p, disks); err != nil {
				return fmt.Errorf("extent %d: %w", e, err)
			}
			if onDrive(places[:i], disks[p.Disk].Drive, disks) {
				return fmt.Errorf("extent %d has two copies on the drive of disk %d", e, p.Disk)
			}
		}
		all = append(all, places...)
	}
	slices.SortFunc(all, func(a, b Place) int {
		return cmp.Or(cmp.Compare(a.Disk, b.Disk), cmp.Compare(a.Slot, b.Slot))
	})
	for i := 1; i < len(all); i++ {
		if p := all[i]; p.Disk == all[i-1].Disk && p.Slot < all[i-1].End() {
			return fmt.Errorf("slot %d of disk %d is used twice", p.Slot, p.Disk)
		}
	}
	return nil
}

func checkExtentSize(size int64) error {
	if size < BlockSize || size > maxExtentSize || size%BlockSize != 0 {
		return fmt.Errorf("extent size %d is not a multiple of %d between that and %s", size, BlockSize, bytesText(maxExtentSize))
	}
	return nil
}

func (g Geometry) check() error {
	if err := checkExtentSize(g.ExtentSize); err != nil {
		return err
	}
	switch {
	case g.ChunkSize < BlockSize || g.ChunkSize%BlockSize != 0 || g.ExtentSize%g.ChunkSize != 0:
		return fmt.Errorf("chunk size %d is not a multiple of %d that divides the extent size, %d", g.ChunkSize, BlockSize, g.ExtentSize)
	case g.Width < 1 || g.Width > MaxExtents:
		return fmt.Errorf("stripe width %d is not between 1 and %d", g.Width, MaxExtents)
	case g.Size < BlockSize || g.Size > maxVolumeSize || g.Size%BlockSize != 0:
		return fmt.Errorf("volume size %d is not a multiple of %d between that and %s", g.Size, BlockSize, bytesText(maxVolumeSize))
	case g.ExtentCount() > MaxExtents:
		return fmt.Errorf("the volume needs %d extents: the limit is %d", g.ExtentCount(), MaxExtents)
	}
	return nil
}

func (g Geometry) checkPlace(p Place, disks []Disk) error {
	end := int64(p.Slot) + int64(p.Replicas)
	switch {
	case int(p.Disk) >= len(disks):
		return fmt.Errorf("a copy is on disk %d, but there are %d disks", p.Disk, len(disks))
	case p.Replicas < 1 || p.Replicas > MaxReplicas:
		return fmt.Errorf("a copy has %d replicas, not between 1 and %d", p.Replicas, MaxReplicas)
	case p.Runs < 1 || int64(p.Runs) > g.ExtentSize/BlockSize:
		return fmt.Errorf("a copy has %d runs, not between 1 and %d", p.Runs, g.ExtentSize/BlockSize)
	case end > int64(disks[p.Disk].Slots) || end > math.MaxInt64/g.ExtentSize:
		return fmt.Errorf("a copy needs %d slots of disk %d, which has %d", end, p.Disk, disks[p.Disk].Slots)
	}
	return nil
}

// onDrive reports whether one of places is on the drive.
func onDrive(places []Place, drive int, disks []Disk) bool {
	return slices.ContainsFunc(places, func(p Place) bool { return disks[p.Disk].Drive == drive })
}

// Clone returns a table that shares nothing with t.
func (t *Table) Clone() *Table {
	all := slices.Concat(t.Extents...)
	c := &Table{Geometry: t.Geometry, Extents: make([][]Place, len(t.Extents))}
	for e, places := range t.Extents {
		if n := len(places); n > 0 {
			c.Extents[e], all = all[:n:n], all[n:]
		}
	}
	return c
}

package layout

import "slices"

// column is the run of slots that one head serves. Layouts deal extents to columns,
// not to disks, so that the actuators of a drive carry equal load.
type column struct {
	disk       DiskID
	drive      int // numbered from zero without gaps, unlike Disk.Drive
	start, end Slot
}

func (c column) slots() int { return int(c.end - c.start) }

// Actuator finds the actuator that serves a slot: its index, and its range of slots.
func (d Disk) Actuator(slot Slot) (index int, start, end Slot) {
	for _, split := range d.Splits {
		if slot < split {
			return index, start, min(split, d.Slots)
		}
		index, start = index+1, split
	}
	return index, start, d.Slots
}

// columnsOf lists the columns that have room for a place of so many replicas, drive
// by drive, and counts their drives.
func columnsOf(disks []Disk, replicas int) (columns []column, drives int) {
	numbers := map[int]int{}
	for id, d := range disks {
		start := Slot(0)
		for _, end := range append(slices.Clone(d.Splits), d.Slots) {
			end = max(start, min(end, d.Slots))
			if int(end-start) >= replicas {
				if _, ok := numbers[d.Drive]; !ok {
					numbers[d.Drive] = len(numbers)
				}
				columns = append(columns, column{DiskID(id), numbers[d.Drive], start, end})
			}
			start = end
		}
	}
	slices.SortStableFunc(columns, func(a, b column) int { return a.drive - b.drive })
	return columns, len(numbers)
}

// interleave reorders columns that are listed drive by drive: the first of every
// drive, then the second of every drive, and so on.
func interleave(columns []column) []column {
	var ranks [][]column
	rank := 0
	for i, c := range columns {
		if rank++; i == 0 || c.drive != columns[i-1].drive {
			rank = 0
		}
		if rank == len(ranks) {
			ranks = append(ranks, nil)
		}
		ranks[rank] = append(ranks[rank], c)
	}
	return slices.Concat(ranks...)
}

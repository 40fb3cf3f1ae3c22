package layout

import "math"

// Where a disk's tracks were not measured, they are taken to be those of a current
// 7200 rpm drive: about 250 MB/s at the rim and half of that at the hub. A wrong
// guess costs only speed.
var typicalTurnBytes = []int64{2 << 20, 1 << 20}

// turnBytes is how many bytes pass under the head in one turn at a slot.
func (d Disk) turnBytes(slot Slot) float64 {
	points, start, end := d.TurnBytes, Slot(0), d.Slots
	if len(points) == 0 {
		points = typicalTurnBytes
		_, start, end = d.Actuator(slot) // each has a rim and a hub of its own
	}
	last := float64(len(points) - 1)
	x := min(last, last*float64(slot-start)/max(1, float64(end-start)-1))
	below, above := float64(points[int(x)]), float64(points[int(math.Ceil(x))])
	return max(BlockSize, below+(above-below)*(x-math.Floor(x)))
}

// Place makes the place at a slot, with its replicas 1/replicas of a turn apart.
//
// A run of 1/replicas of a turn does that within a track. A run of one turn more does
// it on neighbouring tracks, and a sequential read then wastes far less time between
// runs. It also magnifies any error in the length of a turn, the more so with each
// replica, so it is used only where that length was measured, and where an extent
// holds enough such runs to match it closely.
func (g Geometry) Place(disks []Disk, disk DiskID, slot Slot, replicas int) Place {
	const mostReplicas, fewestRuns = 3, 16 // for the longer run
	p := Place{Disk: disk, Slot: slot, Replicas: uint8(replicas), Runs: 1}
	if replicas == 1 {
		return p
	}
	turns, step := float64(g.ExtentSize)/disks[disk].turnBytes(slot), 1/float64(replicas)
	runs := max(1, math.Round(turns/(1+step)))
	if len(disks[disk].TurnBytes) == 0 || replicas > mostReplicas || runs < fewestRuns {
		runs = max(1, math.Round(turns/step))
	}
	p.Runs = uint32(min(runs, float64(g.ExtentSize/BlockSize)))
	return p
}

package layout

import "slices"

// dealer hands out copies to columns, up to a quota for each.
//
// Invariant: the quotas add up to the copies still to deal, and no drive's exceeds
// the number of extents still to deal. While that holds, the rest can be dealt.
type dealer struct {
	columns    []column
	quota      []int  // by column
	driveQuota []int  // by drive
	taken      []bool // by drive: it has a copy of the extent in hand
}

// deal chooses the column of every copy, extent by extent: the pattern's where the
// invariant allows.
func (b *builder) deal(extents int) []cell {
	d := b.newDealer(extents)
	want := b.pattern(extents)
	cells := make([]cell, extents*b.Copies)
	for e := range extents {
		own := cells[e*b.Copies:][:b.Copies]
		want(e/len(b.columns), e%len(b.columns), own)
		d.settle(own, extents-e)
	}
	return cells
}

// newDealer raises all quotas together, each until its column or its drive is full,
// which keeps the longest stroke as short as it can be.
func (b *builder) newDealer(extents int) *dealer {
	d := &dealer{b.columns, make([]int, len(b.columns)), make([]int, b.drives), make([]bool, b.drives)}
	open := sequence(0, len(b.columns))
	for left := extents * b.Copies; left > 0; {
		open = slices.DeleteFunc(open, func(i int) bool {
			c := b.columns[i]
			if left == 0 || d.quota[i] == c.slots()/b.Replicas || d.driveQuota[c.drive] == extents {
				return true
			}
			d.quota[i]++
			d.driveQuota[c.drive]++
			left--
			return false
		})
	}
	return d
}

// settle takes the cells of one extent from the quotas, moving those that it must.
// left counts this extent and those after it.
func (d *dealer) settle(cells []cell, left int) {
	clear(d.taken)
	// A drive that needs a copy of every extent left has first claim.
	free := len(cells)
	for _, quota := range d.driveQuota {
		if quota == left {
			free--
		}
	}
	allowed := func(i int) bool {
		drive := d.columns[i].drive
		return d.quota[i] > 0 && !d.taken[drive] && (free > 0 || d.driveQuota[drive] == left)
	}
	take := func(i int) {
		drive := d.columns[i].drive
		if d.driveQuota[drive] != left {
			free--
		}
		d.quota[i]--
		d.driveQuota[drive]--
		d.taken[drive] = true
	}
	var refused []int
	for k, c := range cells {
		if allowed(c.column) {
			take(c.column)
		} else {
			refused = append(refused, k)
		}
	}
	for _, k := range refused {
		best := -1
		for i := range d.columns {
			if allowed(i) && (best < 0 || d.quota[i] > d.quota[best]) {
				best = i
			}
		}
		cells[k].column = best
		take(best)
	}
}

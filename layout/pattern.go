package layout

// cell is where a pattern wants one copy: a column, and a band of that column.
type cell struct{ column, band int }

// pattern fills in the cells of one extent, primary first. It is called for each
// extent in order. A round is as many extents as there are columns, and pos counts
// within it. In a round, every column gets one primary and one cell in each band.
type pattern func(round, pos int, cells []cell)

func (b *builder) pattern(extents int) pattern {
	switch b.Kind {
	case Mirror:
		return b.mirror
	case SR:
		return b.sr
	case Chained:
		return b.chained
	case GroupRotate:
		return b.groupRotate(extents)
	default:
		return b.declustered()
	}
}

// mirror puts the copies side by side, so sets of disks are identical where the
// copies divide the disks. Each disk of a set is primary for a different band.
func (b *builder) mirror(_, pos int, cells []cell) {
	n := len(b.columns)
	primary := pos / (n / gcd(n, b.Copies))
	for k := range cells {
		i := pos*b.Copies + (primary+k)%b.Copies
		cells[k] = cell{i % n, i / n}
	}
}

// sr has mirror's sets of disks, but each disk keeps its primaries outermost. For a
// pair that is the exchange of halves that Bachmat and Lam found to seek least.
func (b *builder) sr(round, pos int, cells []cell) {
	b.mirror(round, pos, cells)
	for k := range cells {
		cells[k].band = k
	}
}

// chained puts each further copy on the disk before.
func (b *builder) chained(_, pos int, cells []cell) {
	n := len(b.columns)
	for k := range cells {
		cells[k] = cell{(pos + n - k) % n, k}
	}
}

// groupRotate is a mirror in which the k-th disks of all the sets form a group, and
// group k is rotated by k disks more in each row.
func (b *builder) groupRotate(extents int) pattern {
	n, groups := len(b.columns), b.Copies
	size, larger := n/groups, n%groups
	return func(round, pos int, cells []cell) {
		b.mirror(round, pos, cells)
		for k, c := range cells {
			row := round
			if larger == 0 { // otherwise an extent spans rows, which must turn together
				rows := extents / size
				row += c.band*(rows/groups) + min(c.band, rows%groups)
			}
			group, members := c.column%groups, size
			if group < larger {
				members++
			}
			cells[k].column = group*size + min(group, larger) + (c.column/groups+group*row)%members
		}
	}
}

// declustered seats the drives in a ring and puts the further copies some seats
// along, by a distance that changes every round, so that all drives share extents
// equally. Interleaved keeps one ring. Semistructured draws a new one once it has
// used every distance, and the kinds defined by chance draw one every round.
//
// Copy k lies in band k, as deep into it as the primary is into its own. A copy near
// an edge of the stroke thus has a partner near the middle.
func (b *builder) declustered() pattern {
	seats := b.ringSize()
	ring, seatOf, distances := sequence(0, seats), sequence(0, seats), sequence(1, seats)
	ranks := len(b.columns) / seats
	byChance := b.Kind == Random || b.Kind == Semistructured && b.Generic
	return func(round, pos int, cells []cell) {
		cells[0] = cell{pos, 0}
		if len(cells) == 1 {
			return
		}
		if pos == 0 && (byChance || b.Kind == Semistructured && round%len(distances) == 0) {
			shuffle(b.rng, ring)
			shuffle(b.rng, distances)
			for seat, drive := range ring {
				seatOf[drive] = seat
			}
		}
		for k := 1; k < len(cells); k++ {
			turn := round*(len(cells)-1) + k - 1
			drive := ring[(seatOf[pos%seats]+distances[turn%len(distances)])%seats]
			rank := (pos/seats + turn/len(distances)) % ranks
			cells[k] = cell{rank*seats + drive, k}
		}
	}
}

// ringSize is the number of drives if all have equally many columns. Otherwise each
// column takes a seat, and deal separates the copies that meet on a drive.
func (b *builder) ringSize() int {
	for i, c := range b.columns {
		if c.drive != i%b.drives || len(b.columns)%b.drives != 0 {
			return len(b.columns)
		}
	}
	return b.drives
}

func sequence(from, to int) []int {
	s := make([]int, to-from)
	for i := range s {
		s[i] = from + i
	}
	return s
}

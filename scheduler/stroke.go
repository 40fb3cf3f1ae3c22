package scheduler

// Stroke relates the bytes that one head serves to radii. Outer tracks hold more,
// so equal runs of bytes do not span equal distances.
type Stroke struct {
	Start, End int64
	// TurnBytes is what a sequential transfer covers in a turn, at evenly spaced
	// offsets from Start to End. It is empty, or has two or more positive values.
	TurnBytes []int64

	radii []Radius // at the same offsets
}

// NewStroke describes the bytes from start up to end.
func NewStroke(start, end int64, turnBytes []int64) Stroke {
	s := Stroke{Start: start, End: max(end, start+1), TurnBytes: turnBytes, radii: []Radius{0, 1}}
	if len(turnBytes) == 0 {
		return s
	}
	s.radii = make([]Radius, len(turnBytes))
	for i := 1; i < len(turnBytes); i++ {
		s.radii[i] = s.radii[i-1] + 1/Radius(turnBytes[i-1]+turnBytes[i])
	}
	for i := range s.radii {
		s.radii[i] /= s.radii[len(s.radii)-1]
	}
	return s
}

// Share is 0 at Start and 1 at End.
func (s *Stroke) Share(off int64) float64 {
	return min(max(float64(off-s.Start)/float64(s.End-s.Start), 0), 1)
}

func (s *Stroke) locate(off int64) (point int, share float64) {
	x := s.Share(off) * float64(len(s.radii)-1)
	point = min(int(x), len(s.radii)-2)
	return point, x - float64(point)
}

// Radius is where a byte lies.
func (s *Stroke) Radius(off int64) Radius {
	i, share := s.locate(off)
	return s.radii[i] + Radius(share)*(s.radii[i+1]-s.radii[i])
}

// Offset is the inverse of Radius.
func (s *Stroke) Offset(r Radius) int64 {
	r = min(max(r, 0), 1)
	i := 0
	for i < len(s.radii)-2 && s.radii[i+1] < r {
		i++
	}
	x := float64(i) + float64((r-s.radii[i])/(s.radii[i+1]-s.radii[i]))
	return s.Start + int64(x/float64(len(s.radii)-1)*float64(s.End-s.Start))
}

// Sweep is the angle that a transfer of n bytes at off takes, skew included.
func (s *Stroke) Sweep(off, n int64) Angle {
	const typical = 3 << 19
	if len(s.TurnBytes) == 0 {
		return Angle(n) / typical
	}
	i, share := s.locate(off)
	return Angle(float64(n) / (float64(s.TurnBytes[i]) + share*float64(s.TurnBytes[i+1]-s.TurnBytes[i])))
}

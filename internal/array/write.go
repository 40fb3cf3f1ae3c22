package array

import (
	"errors"
	"slices"

	"nearhead/internal/buffer"
	"nearhead/internal/dispatch"
	"nearhead/internal/meta"
	"nearhead/layout"
)

// WriteAt writes to the volume at any alignment. The data is on every copy when it
// returns, though perhaps only in the drives' caches until Flush.
func (a *Array) WriteAt(p []byte, off int64) (int, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	sequential := a.writeStreams.continues(off, int64(len(p)))
	err := a.request(off, int64(len(p)), &a.stats.WriteTime, func(lo, hi int64) error {
		l, err := a.lockWritten(lo, hi)
		if err != nil {
			return err
		}
		defer a.unlock(l)
		a.warm(lo, hi, layout.Heat{Writes: heatOf(sequential)})
		return a.writeLocked(l, lo, hi, p[lo-off:hi-off])
	})
	if err != nil {
		return 0, err
	}
	a.stats.Writes++
	a.stats.BytesWritten += uint64(len(p))
	return len(p), nil
}

// Zero writes zeros. Space that was never written stays so.
func (a *Array) Zero(off, n int64) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	err := a.request(off, n, &a.stats.WriteTime, func(lo, hi int64) error {
		l := a.lock(roundDown(lo, blockSize), roundUp(hi, blockSize), exclusive)
		defer a.unlock(l)
		// A trim that is not durable yet must not be taken for zeros.
		if err := a.awaitChange(a.regions.lastTrim); err != nil {
			return err
		}
		for lo, hi := range a.runs(lo, hi, true) {
			if err := a.writeLocked(l, lo, hi, nil); err != nil {
				return err
			}
		}
		return nil
	})
	if err == nil {
		a.stats.Writes++
	}
	return err
}

// writeLocked writes src, or zeros if it is nil, to a written range at any alignment.
func (a *Array) writeLocked(l *rangeLock, lo, hi int64, src []byte) error {
	from, to := roundDown(lo, blockSize), roundUp(hi, blockSize)
	// The data gets a buffer of its own. The caller's could change between one copy
	// and the next, and a disk that hangs may read it at any later time.
	var data []byte
	if src != nil || from != lo || to != hi {
		data = buffer.Get(int(to - from))
		if from != lo || to != hi {
			if err := a.readEdges(l, data, from, lo, hi); err != nil {
				return err
			}
		}
		if src == nil {
			clear(data[lo-from : hi-from])
		}
		copy(data[lo-from:], src)
	}
	var parts []part
	for off, p := range a.pieces(from, to) {
		parts = append(parts, partOf(p, data, off-from))
	}
	a.flushes.written++
	settled, err := a.store(parts, dispatch.User)
	a.flushes.written++
	if settled && data != nil {
		buffer.Put(data)
	}
	return err
}

// readEdges reads those blocks of data, which starts at from, that [lo, hi) covers in part.
func (a *Array) readEdges(l *rangeLock, data []byte, from, lo, hi int64) error {
	last := int64(len(data)) - blockSize
	if lo != from || last == 0 {
		if err := a.newReader(dispatch.User, l).readVolume(data[:blockSize], from); err != nil {
			return err
		}
	}
	if hi%blockSize == 0 || last == 0 {
		return nil
	}
	return a.newReader(dispatch.User, l).readVolume(data[last:], from+last)
}

// part is a piece with the data for it, or with nil for zeros.
type part struct {
	piece
	data []byte
}

func partOf(p piece, data []byte, at int64) part {
	if data == nil {
		return part{piece: p}
	}
	return part{p, data[at : at+p.n]}
}

// attempt is the write of a part to one place.
type attempt struct {
	x     *extent
	m     *member
	stint uint64
	place layout.Place
	err   error
}

// held reports whether the member took the write and has stayed in service since.
func (t *attempt) held() bool { return t.err == nil && t.m.active() && t.m.stint == t.stint }

// put starts to write every replica of a place.
func (b *batch) put(p part, place layout.Place) *attempt {
	m := b.a.members[place.Disk]
	t := &attempt{x: p.x, m: m, stint: m.stint, place: place}
	for i := range int(place.Replicas) {
		b.putReplica(p, replica{m, place, i}, &t.err)
	}
	return t
}

func (b *batch) putReplica(p part, r replica, result *error) {
	for done := int64(0); done < p.n; {
		off, n := r.address(p.part(done, p.n-done))
		b.write(r.m, off, n, partOf(p.part(done, n), p.data, done).data, result)
		done += n
	}
}

// store writes parts, whose range is locked, to all their copies. It reports
// whether the devices have let go of the data.
func (a *Array) store(parts []part, class dispatch.Class) (settled bool, err error) {
	for _, p := range parts {
		if !a.available(p.x) {
			return true, errNoCopy
		}
	}
	for _, p := range parts {
		a.beginWrite(p.x)
		defer a.endWrite(p.x)
	}
	if err := a.awaitGates(parts); err != nil {
		return true, err
	}
	b := a.newBatch(class)
	attempts := make([][]*attempt, len(parts))
	for i, p := range parts {
		a.markAbsent(p.x)
		for _, c := range p.x.Copies {
			if a.inService(c) {
				attempts[i] = append(attempts[i], b.put(p, c.Place))
			}
		}
		for _, place := range p.x.filling {
			attempts[i] = append(attempts[i], b.put(p, place))
		}
	}
	b.wait()
	settled = true
	for _, list := range attempts {
		for _, t := range list {
			if t.err != nil {
				settled = false
				a.writeFailed(t.m, t.stint, t.err)
			}
		}
	}
	for i, p := range parts {
		err = errors.Join(err, a.conclude(p.x, attempts[i]))
	}
	if err != nil {
		return settled, err
	}
	if err := a.awaitGates(parts); err != nil {
		return settled, err
	}
	// The members that took the write may have failed while that was recorded.
	for i, p := range parts {
		if !a.taken(p.x, attempts[i]) {
			return settled, errNoCopy
		}
	}
	return settled, nil
}

// taken reports whether a copy in service holds a write.
func (a *Array) taken(x *extent, attempts []*attempt) bool {
	return slices.ContainsFunc(attempts, func(t *attempt) bool {
		c := x.copyOn(t.place.Disk)
		return t.held() && c != nil && c.Place == t.place && c.State == meta.Current
	})
}

// conclude marks the copies that missed a write, or fails the write if none in
// service took it.
func (a *Array) conclude(x *extent, attempts []*attempt) error {
	taken, cause := a.taken(x, attempts), errNoCopy
	for _, t := range attempts {
		if t.err != nil {
			cause = t.err
			a.missed(x, t.m, t.place, taken)
		}
	}
	if taken {
		return nil
	}
	a.doubt(x)
	return cause
}

// missed records that a place did not take a write. Another copy has it if taken is set.
func (a *Array) missed(x *extent, m *member, place layout.Place, taken bool) {
	if a.members[place.Disk] != m {
		return
	}
	if slices.Contains(x.filling, place) {
		x.stopFilling(place.Disk)
	}
	if c := x.copyOn(place.Disk); taken && c != nil && c.Place == place && c.State == meta.Current {
		c.State = meta.Stale
		a.gateExtent(x)
		a.kick()
	}
}

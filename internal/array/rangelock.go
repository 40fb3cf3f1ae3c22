package array

import (
	"slices"

	"nearhead/internal/clock"
)

type lockMode bool

const (
	shared    lockMode = false
	exclusive lockMode = true
)

// rangeLocks has the holders and the waiters of ranges of the volume, in order of
// arrival. A request waits for every earlier one that it conflicts with, so none
// starves. A task holds one range lock at a time, so none deadlocks.
type rangeLocks []*rangeLock

type rangeLock struct {
	lo, hi   int64
	mode     lockMode
	blockers int
	granted  clock.Cond
}

func (l *rangeLock) conflicts(o *rangeLock) bool {
	return l.lo < o.hi && o.lo < l.hi && (l.mode == exclusive || o.mode == exclusive)
}

func (a *Array) lock(lo, hi int64, mode lockMode) *rangeLock {
	l := &rangeLock{lo: lo, hi: hi, mode: mode}
	a.acquire(l)
	return l
}

// tryLock returns nil if the lock cannot be had at once.
func (a *Array) tryLock(lo, hi int64, mode lockMode) *rangeLock {
	l := &rangeLock{lo: lo, hi: hi, mode: mode}
	if slices.ContainsFunc(a.locks, l.conflicts) {
		return nil
	}
	a.acquire(l)
	return l
}

// relock gives a lock up and takes it again in a mode. Others may come between.
func (a *Array) relock(l *rangeLock, mode lockMode) {
	a.unlock(l)
	l.mode = mode
	a.acquire(l)
}

func (a *Array) acquire(l *rangeLock) {
	if l.mode == exclusive {
		a.ahead.forget(l.lo, l.hi)
	}
	for _, earlier := range a.locks {
		if l.conflicts(earlier) {
			l.blockers++
		}
	}
	a.locks = append(a.locks, l)
	if l.blockers > 0 {
		for l.granted = a.clock.NewCond(a.mu); l.blockers > 0; {
			l.granted.Wait()
		}
	}
}

func (a *Array) unlock(l *rangeLock) {
	i := slices.Index(a.locks, l)
	a.locks = slices.Delete(a.locks, i, i+1)
	for _, later := range a.locks[i:] {
		if l.conflicts(later) {
			if later.blockers--; later.blockers == 0 {
				later.granted.Signal()
			}
		}
	}
}

// lockToRead takes a shared lock, or an exclusive one where the copies may differ
// and a read has to make them agree.
func (a *Array) lockToRead(lo, hi int64) *rangeLock {
	l := a.lock(lo, hi, shared)
	if a.inDoubt(lo, hi) {
		a.relock(l, exclusive)
	}
	return l
}

// inDoubt reports whether the copies of any part of a range may differ.
func (a *Array) inDoubt(lo, hi int64) bool {
	for _, p := range a.pieces(lo, min(hi, a.reach)) {
		if p.x.doubts > 0 {
			return true
		}
	}
	return false
}

// drain waits for the requests that are using an extent.
func (a *Array) drain(x *extent) {
	lo, hi := x.stripe()
	a.unlock(a.lock(lo, hi, exclusive))
}

package layout

import (
	"errors"
	"slices"
)

// Move gives an extent a whole new list of places. A place equal to one that it has
// is kept. Every other lies on slots that are free before the batch, and that no
// other move in the batch takes.
type Move struct {
	Extent int
	Places []Place
}

// batchSize bounds the work that a crash can undo.
const batchSize = 64

var errNoRoom = errors.New("there is too little free space to move the data safely: add a disk, or ask for a smaller size or fewer copies or replicas")

// PlanMoves finds batches of moves that turn current into goal. An extent appears at
// most once in a batch, and the slots that it leaves are used only by later batches.
// It is never on fewer drives than the lesser of its counts in current and goal.
// The table after any batch, or any part of one, can be planned from again.
//
// The tables must map the volume alike; see PlanRestripe for a change of width.
func PlanMoves(current, goal *Table, disks []Disk) ([][]Move, error) {
	if current.Width != goal.Width || current.ExtentSize != goal.ExtentSize || current.ChunkSize != goal.ChunkSize ||
		len(current.Extents) != len(goal.Extents) {
		return nil, errors.New("moves cannot change the width, extent size, chunk size or number of extents")
	}
	s, err := newSpace(disks, goal, current)
	if err != nil {
		return nil, err
	}
	m := &mover{space: s, now: slices.Clone(current.Extents), goal: goal.Extents}
	m.queued, m.moving = make([]bool, len(m.now)), make([]bool, len(m.now))
	for e := range m.now {
		if !m.done(e) {
			m.pending = append(m.pending, e)
			m.wake(e)
		}
	}
	for m.left = len(m.pending); m.left > 0; m.commit() {
		m.advanceReady()
		if len(m.batch) == 0 && !m.unblock() {
			return nil, errNoRoom
		}
	}
	return m.batches, nil
}

// mover plans moves. A copy goes to its goal as soon as that is free, and never
// leaves it. Only when no copy can do so are others evicted from the goals.
type mover struct {
	*space
	now, goal [][]Place
	left      int   // extents that are not done
	pending   []int // those extents, and some that are done by now
	ready     []int // extents to look at, as a slot that they want has become free
	queued    []bool
	shedding  bool // copies beyond the goal's number go at once, to make room

	batch   []Move
	moving  []bool // by extent: it is in batch
	batches [][]Move
}

func (m *mover) done(e int) bool { return slices.Equal(m.now[e], m.goal[e]) }

func (m *mover) wake(e int) {
	if !m.queued[e] {
		m.queued[e] = true
		m.ready = append(m.ready, e)
	}
}

func (m *mover) advanceReady() {
	for ; len(m.ready) > 0 && len(m.batch) < batchSize; m.ready = m.ready[1:] {
		e := m.ready[0]
		m.queued[e] = false
		if !m.done(e) {
			m.advance(e)
		}
	}
}

// advance moves e to those of its goal places that are free.
func (m *mover) advance(e int) {
	now, goal := m.now[e], m.goal[e]
	var places []Place
	gains := false
	for _, p := range goal {
		if held := slices.Contains(now, p); held || m.isFree(p) {
			places, gains = append(places, p), gains || !held
		}
	}
	if !gains && len(places) < len(goal) && (!m.shedding || len(now) <= len(goal)) {
		return
	}
	// Old places make up the number, first those that are in nobody's way.
	for _, neutral := range []bool{true, false} {
		for _, p := range now {
			if len(places) < len(goal) && m.isNeutral(p) == neutral && !onDrive(places, m.disks[p.Disk].Drive, m.disks) {
				places = append(places, p)
			}
		}
	}
	m.add(Move{e, places})
}

func (m *mover) add(move Move) {
	for _, p := range move.Places {
		if !slices.Contains(m.now[move.Extent], p) {
			m.take(p, move.Extent)
		}
	}
	m.moving[move.Extent] = true
	m.batch = append(m.batch, move)
}

// withdraw takes back the moves of the batch after the first keep.
func (m *mover) withdraw(keep int) {
	for _, move := range m.batch[keep:] {
		for _, p := range move.Places {
			if !slices.Contains(m.now[move.Extent], p) {
				m.release(p)
			}
		}
		m.moving[move.Extent] = false
	}
	m.batch = m.batch[:keep]
}

func (m *mover) commit() {
	for _, move := range m.batch {
		e := move.Extent
		for _, p := range m.now[e] {
			if slices.Contains(move.Places, p) {
				continue
			}
			m.release(p)
			for _, heir := range m.heirs(p) {
				if heir != nobody {
					m.wake(int(heir))
				}
			}
		}
		if m.now[e], m.moving[e] = move.Places, false; m.done(e) {
			m.left--
		}
	}
	m.batches, m.batch = append(m.batches, m.batch), nil
}

package array

import (
	"nearhead/internal/clock"
	"nearhead/internal/dispatch"
)

// batch is device requests that one task waits for.
type batch struct {
	a       *Array
	class   dispatch.Class
	pending int
	ended   clock.Cond
}

func (a *Array) newBatch(class dispatch.Class) *batch {
	return &batch{a: a, class: class, ended: a.clock.NewCond(a.mu)}
}

func (b *batch) begin() {
	b.pending++
	b.a.outstanding++
	b.a.watch()
}

func (b *batch) end() {
	b.a.outstanding--
	if b.pending--; b.pending == 0 {
		b.ended.Signal()
	}
}

func (b *batch) wait() {
	for b.pending > 0 {
		b.ended.Wait()
	}
}

// write writes n bytes to a member: data, or zeros if data is nil. It keeps the
// first error in result.
func (b *batch) write(m *member, off, n int64, data []byte, result *error) {
	b.begin()
	done := func(err error) {
		if m.writes++; b.class == dispatch.User {
			m.needsFlush = m.writes
		}
		if *result == nil {
			*result = err
		}
		b.end()
	}
	if data == nil {
		m.disk.Zero(off, n, b.class, done)
	} else {
		m.disk.Write(off, data, b.class, done)
	}
}

package clock

import (
	"container/heap"
	"time"
)

// event wakes a task, or starts body as one.
type event struct {
	clock  *Virtual
	at     time.Duration
	serial uint64 // orders events that fall at one time
	index  int    // in the heap, or -1
	task   *task
	body   func()
}

func (e *event) Stop() bool {
	if e.index < 0 {
		return false
	}
	heap.Remove(&e.clock.events, e.index)
	return true
}

type eventHeap []*event

func (h eventHeap) Len() int { return len(h) }

func (h eventHeap) Less(i, j int) bool {
	return h[i].at < h[j].at || h[i].at == h[j].at && h[i].serial < h[j].serial
}

func (h eventHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *eventHeap) Push(x any) {
	e := x.(*event)
	e.index = len(*h)
	*h = append(*h, e)
}

func (h *eventHeap) Pop() any {
	last := len(*h) - 1
	e := (*h)[last]
	(*h)[last], e.index = nil, -1
	*h = (*h)[:last]
	return e
}

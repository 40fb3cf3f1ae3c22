package array

// maxEvents bounds the events that wait for a slow handler. The oldest are dropped.
const maxEvents = 256

type eventQueue struct {
	waiting    []Event
	delivering bool
}

// emit hands an event to the handler. Nothing waits for it, Close included, so the
// handler may call the array.
func (a *Array) emit(kind EventKind, device, detail string) {
	q := &a.events
	if a.opts.OnEvent == nil {
		return
	}
	q.waiting = append(q.waiting[max(len(q.waiting)+1-maxEvents, 0):], Event{Kind: kind, Device: device, Detail: detail})
	if q.delivering {
		return
	}
	q.delivering = true
	a.clock.Go(func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		for len(q.waiting) > 0 {
			e := q.waiting[0]
			q.waiting = q.waiting[1:]
			a.unlocked(func() { a.opts.OnEvent(e) })
		}
		q.delivering = false
	})
}

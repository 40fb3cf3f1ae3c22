package clock

import (
	"container/heap"
	"errors"
	"fmt"
	"iter"
	"runtime/debug"
	"sync"
	"time"
)

// ErrDeadlock means that every task was blocked and no timer was pending.
var ErrDeadlock = errors.New("deadlock: every task is blocked and no timer is pending")

// Virtual runs tasks one at a time, in an order that depends only on what they
// do. Time stands still while a task runs, and jumps when all are blocked.
// Apart from Run, Now and Wall, its methods are for its own tasks to call.
type Virtual struct {
	now     time.Duration
	events  eventHeap
	serial  uint64
	current *task
	tasks   []*task
	idle    []*task
	held    int  // locks that the current task holds
	ending  bool // Run is unwinding the tasks that are left
}

// NewVirtual returns a clock at time zero.
func NewVirtual() *Virtual { return &Virtual{} }

type task struct {
	body   func()
	resume func() (struct{}, bool)
	stop   func()
	yield  func(struct{}) bool
}

// abandoned is the panic that unwinds a task which outlives Run.
type abandoned struct{}

// Run runs main as a task and returns when main does. Every other task and timer
// ends there and then, as in a process that is killed. A later Run carries on
// from the same time.
func (v *Virtual) Run(main func()) error {
	defer v.abandon()
	done := false
	v.Go(func() { main(); done = true })
	for !done {
		if len(v.events) == 0 {
			return ErrDeadlock
		}
		e := heap.Pop(&v.events).(*event)
		v.now = e.at
		if v.current = e.task; v.current == nil {
			v.current = v.start(e.body)
		}
		v.current.resume()
	}
	return nil
}

func (v *Virtual) abandon() {
	v.ending = true
	for _, t := range v.tasks {
		t.stop()
	}
	for _, e := range v.events {
		e.index = -1
	}
	*v = Virtual{now: v.now}
}

// start gives body to a task that has finished its last one, or to a new task.
func (v *Virtual) start(body func()) *task {
	if n := len(v.idle); n > 0 {
		t := v.idle[n-1]
		v.idle, t.body = v.idle[:n-1], body
		return t
	}
	t := &task{body: body}
	t.resume, t.stop = iter.Pull(func(yield func(struct{}) bool) {
		defer func() {
			if r := recover(); r != nil && !v.ending {
				panic(fmt.Sprintf("%v\n\n%s", r, debug.Stack()))
			}
		}()
		t.yield = yield
		for {
			t.body()
			t.body = nil
			v.idle = append(v.idle, t)
			v.block()
		}
	})
	v.tasks = append(v.tasks, t)
	return t
}

func (v *Virtual) block() {
	if v.held != 0 && !v.ending {
		panic("clock: a task blocked or ended while it held a lock")
	}
	if v.ending || !v.current.yield(struct{}{}) {
		panic(abandoned{})
	}
}

func (v *Virtual) schedule(after time.Duration, t *task, body func()) *event {
	v.serial++
	e := &event{clock: v, at: v.now + max(after, 0), serial: v.serial, task: t, body: body}
	heap.Push(&v.events, e)
	return e
}

// Now implements Clock.
func (v *Virtual) Now() time.Duration { return v.now }

// Wall implements Clock. Virtual time begins with the year 2000.
func (v *Virtual) Wall() time.Time {
	return time.Date(2000, time.January, 1, 0, 0, 0, 0, time.UTC).Add(v.now)
}

// Sleep implements Clock.
func (v *Virtual) Sleep(d time.Duration) {
	v.schedule(d, v.current, nil)
	v.block()
}

// Go implements Clock.
func (v *Virtual) Go(f func()) { v.schedule(0, nil, f) }

// AfterFunc implements Clock.
func (v *Virtual) AfterFunc(d time.Duration, f func()) Timer { return v.schedule(d, nil, f) }

// NewMutex implements Clock. Tasks never run side by side, so the lock only
// checks that none of them blocks while it holds one.
func (v *Virtual) NewMutex() sync.Locker { return &virtualMutex{clock: v} }

// NewCond implements Clock.
func (v *Virtual) NewCond(l sync.Locker) Cond { return &virtualCond{clock: v, lock: l} }

type virtualMutex struct {
	clock  *Virtual
	locked bool
}

func (m *virtualMutex) Lock() {
	if m.clock.ending {
		return
	}
	if m.locked {
		panic("clock: a task took a lock twice")
	}
	m.locked = true
	m.clock.held++
}

func (m *virtualMutex) Unlock() {
	if m.clock.ending {
		return
	}
	if !m.locked {
		panic("clock: a task released a lock that it did not hold")
	}
	m.locked = false
	m.clock.held--
}

type virtualCond struct {
	clock   *Virtual
	lock    sync.Locker
	waiting []*task
}

func (c *virtualCond) Wait() {
	c.waiting = append(c.waiting, c.clock.current)
	c.lock.Unlock()
	c.clock.block()
	c.lock.Lock()
}

func (c *virtualCond) Signal() {
	if len(c.waiting) > 0 {
		c.clock.schedule(0, c.waiting[0], nil)
		c.waiting = c.waiting[1:]
	}
}

func (c *virtualCond) Broadcast() {
	for len(c.waiting) > 0 {
		c.Signal()
	}
}

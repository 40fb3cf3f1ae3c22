// Package clock lets one body of concurrent code run in real or in virtual time.
//
// Code that takes a Clock uses it in place of the go statement, channels, package
// sync and the timers of package time. Under a Virtual clock such code is
// deterministic, and waiting costs nothing.
package clock

import (
	"sync"
	"time"
)

// Clock is a source of time, tasks and locks.
type Clock interface {
	// Now is monotonic. Only differences between its values have a meaning.
	Now() time.Duration
	// Wall is the calendar time, for showing to people.
	Wall() time.Time
	// Sleep blocks the calling task, which must hold no lock.
	Sleep(d time.Duration)
	// Go runs f as a new task.
	Go(f func())
	// AfterFunc runs f as a new task once d has passed.
	AfterFunc(d time.Duration, f func()) Timer
	// NewMutex returns a lock. A task must not block while it holds one, except
	// in the Wait of a Cond on that lock.
	NewMutex() sync.Locker
	// NewCond returns a condition variable on a lock from NewMutex.
	NewCond(l sync.Locker) Cond
}

// Timer is a pending AfterFunc.
type Timer interface {
	// Stop reports whether it kept the function from running.
	Stop() bool
}

// Cond has the contract of sync.Cond.
type Cond interface {
	Wait()
	Signal()
	Broadcast()
}

// Real is the machine's own clock, goroutines and locks.
var Real Clock = realClock{start: time.Now()}

type realClock struct{ start time.Time }

func (c realClock) Now() time.Duration                      { return time.Since(c.start) }
func (realClock) Wall() time.Time                           { return time.Now() }
func (realClock) Sleep(d time.Duration)                     { time.Sleep(d) }
func (realClock) Go(f func())                               { start(f) }
func (realClock) AfterFunc(d time.Duration, f func()) Timer { return time.AfterFunc(d, f) }
func (realClock) NewMutex() sync.Locker                     { return new(sync.Mutex) }
func (realClock) NewCond(l sync.Locker) Cond                { return sync.NewCond(l) }

// Parallel runs f(0) to f(n-1) as tasks and returns when all have ended. The
// caller must hold no lock.
func Parallel(c Clock, n int, f func(i int)) {
	mu := c.NewMutex()
	ended := c.NewCond(mu)
	running := n
	for i := range n {
		c.Go(func() {
			f(i)
			mu.Lock()
			running--
			ended.Signal()
			mu.Unlock()
		})
	}
	mu.Lock()
	defer mu.Unlock()
	for running > 0 {
		ended.Wait()
	}
}

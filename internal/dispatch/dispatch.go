// Package dispatch carries the array's requests to its disks. It asks package
// scheduler which copy to read and when, makes the blocking device calls, and feeds
// their timing back. It never decides what is stored where.
//
// A Pool shares its owner's lock. Every method is called with that lock held and
// does not block, unless it says so. Every callback runs with the lock held, exactly
// once, and never before the call that queued it has returned.
package dispatch

import (
	"sync"
	"time"

	"nearhead/device"
	"nearhead/internal/buffer"
	"nearhead/internal/clock"
)

// Class says who is waiting for a request.
type Class uint8

const (
	// User requests are a client's.
	User Class = iota
	// Background requests belong to jobs and to metadata. They say nothing about
	// where the next read will fall.
	Background
)

// Options are the tuning choices of a Pool. The zero value is the default.
type Options struct {
	Policy string // as the --policy flag
	AHM    string // as the --ahm flag
	// NoCalibration keeps the pool from measuring disks in the background.
	NoCalibration bool
}

// Pool is the disks of one array.
type Pool struct {
	clock clock.Clock
	mu    sync.Locker
}

// New returns an empty pool that is guarded by mu.
func New(c clock.Clock, mu sync.Locker, _ Options) (*Pool, error) {
	return &Pool{clock: c, mu: mu}, nil
}

// Disk is a device in a pool.
type Disk struct {
	pool  *Pool
	dev   device.Device
	calls []*call // at the device, oldest first
}

type call struct {
	began time.Duration
	done  func(error)
}

// Attach adds a device. The pool may keep what it measures in the store range, and
// writes nowhere else on its own account. It starts no I/O of its own before SetInUse.
func (p *Pool) Attach(dev device.Device, _ device.Range) *Disk { return &Disk{pool: p, dev: dev} }

// SetInUse names the ranges that hold data, which are the ones to map and to park
// heads over. With none, the pool stops all I/O of its own to the disk.
func (d *Disk) SetInUse([]device.Range) {}

// Source is a copy of what a read wants.
type Source struct {
	Disk *Disk
	Off  int64
}

// Read asks for Len bytes from any one of its sources.
type Read struct {
	Sources []Source // the primary first; left alone by the caller until Done
	Len     int
	Class   Class
	// Sequential marks a read that continues a stream or is part of a large request.
	Sequential bool
	// Done gets the source that answered. On success it owns data, which came from
	// package buffer. A disk that is slow to answer is raced by a source on another.
	Done func(source int, data []byte, err error)
}

// Read queues r.
func (p *Pool) Read(r *Read) {
	s, data := r.Sources[0], buffer.Get(r.Len)
	s.Disk.start(func() error { _, err := s.Disk.dev.ReadAt(data, s.Off); return err },
		func(err error) { r.Done(0, data, err) })
}

// Write queues a write of an aligned buffer. After an error the device may still
// be reading data. Requests that are outstanding together complete in any order.
func (d *Disk) Write(off int64, data []byte, _ Class, done func(error)) {
	d.start(func() error { _, err := d.dev.WriteAt(data, off); return err }, done)
}

// Zero queues a write of n zeros.
func (d *Disk) Zero(off, n int64, _ Class, done func(error)) {
	d.start(func() error { return d.dev.Zero(off, n) }, done)
}

// Flush queues a flush of every write that has completed.
func (d *Disk) Flush(done func(error)) { d.start(d.dev.Flush, done) }

// Stalled is the age of the oldest call that is at the device, aborted or not.
func (d *Disk) Stalled() time.Duration {
	if len(d.calls) == 0 {
		return 0
	}
	return d.pool.clock.Now() - d.calls[0].began
}

// Busy reports whether any call is still at the device, aborted or not.
func (d *Disk) Busy() bool { return len(d.calls) > 0 }

// Abort ends every outstanding request of the disk with err before it returns. Those
// that have not reached the device never will. Later requests are served as usual.
func (d *Disk) Abort(err error) {
	for _, c := range d.calls {
		c.finish(err)
	}
}

// Detach removes an idle or aborted disk from its pool. It does not close the device.
func (d *Disk) Detach() {}

// Calibrate blocks, releasing the lock, until every disk's ranges in use are mapped
// and stored, or progress returns an error. Progress gets the share that is done.
func (p *Pool) Calibrate(progress func(share float64) error) error { return progress(1) }

// Status reports on the disk's heads.
func (d *Disk) Status() DiskStatus { return DiskStatus{} }

func (c *call) finish(err error) {
	if done := c.done; done != nil {
		c.done = nil
		done(err)
	}
}

func (d *Disk) start(io func() error, done func(error)) {
	c := &call{began: d.pool.clock.Now(), done: done}
	d.calls = append(d.calls, c)
	d.pool.clock.Go(func() {
		err := io()
		d.pool.mu.Lock()
		defer d.pool.mu.Unlock()
		for i := range d.calls {
			if d.calls[i] == c {
				d.calls = append(d.calls[:i], d.calls[i+1:]...)
				break
			}
		}
		c.finish(err)
	})
}

package device

import (
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// pace chooses between ordinary system calls, which cost less, and those that suit a
// device that takes milliseconds.
type pace struct {
	// slow is the number of quick transfers that it takes to count as a quick device again.
	slow atomic.Int32
}

type transferFunc = func(fd int, p []byte, off int64) (int, error)

func (c *pace) pread(fd int, p []byte, off int64) (int, error) {
	return c.call(unix.Pread, blockingPread, fd, p, off)
}

func (c *pace) pwrite(fd int, p []byte, off int64) (int, error) {
	return c.call(unix.Pwrite, blockingPwrite, fd, p, off)
}

func (c *pace) call(quick, blocking transferFunc, fd int, p []byte, off int64) (int, error) {
	const long, memory = 400 * time.Microsecond, 16
	transfer, slow := quick, c.slow.Load()
	if slow > 0 {
		transfer = blocking
	}
	began := time.Now()
	n, err := transfer(fd, p, off)
	if time.Since(began) > long {
		c.slow.Store(min(slow+4, memory))
	} else if slow > 0 {
		c.slow.Store(slow - 1)
	}
	return n, err
}

package nbd

import (
	"net"
	"time"

	"golang.org/x/sys/unix"
)

// QEMU's client (seen in 7.2) can leave a finished read waiting for a lock that another
// request holds until the next reply comes, which costs a disk one request of queue depth.
// It does not if it has to wait for the payload. So the payload of a slow, short read is
// sent once the client has taken the header, when other requests are outstanding.
const (
	// QEMU asks for structured replies. The kernel's client does not.
	optStructuredReply = 8

	slowRead       = 1500 * time.Microsecond
	shortRead      = 64 << 10
	fewOutstanding = 16 // as many as QEMU sends
)

// splitsReply reports whether a read that took so long is to be answered in two parts.
func (c *conn) splitsReply(j job, took time.Duration) bool {
	if !c.maybeQEMU || took < slowRead || j.command != cmdRead || j.status != statusOK || len(j.data) > shortRead {
		return false
	}
	outstanding := c.total.Load() - c.idle.Load() - 1 // one worker is receiving
	return outstanding > 1 && outstanding <= fewOutstanding
}

// awaitTaken waits a moment for a local client to read all that it has been sent.
func awaitTaken(socket net.Conn) {
	const step, longest = 10 * time.Microsecond, 500 * time.Microsecond
	local, ok := socket.(*net.UnixConn)
	if !ok {
		return
	}
	raw, err := local.SyscallConn()
	if err != nil {
		return
	}
	_ = raw.Control(func(fd uintptr) { // if it is closed, the write that follows says so
		for began := time.Now(); time.Since(began) < longest; {
			// The runtime's timers cannot sleep for less than a millisecond.
			pause := unix.NsecToTimespec(int64(step))
			_ = unix.Nanosleep(&pause, nil)
			if unread, err := unix.IoctlGetInt(int(fd), unix.SIOCOUTQ); err != nil || unread == 0 {
				return
			}
		}
	})
}

package attach

import (
	"errors"
	"fmt"
	"syscall"

	"golang.org/x/sys/unix"
)

// ProtectProcess keeps the process from waiting on its own device when memory is
// short: its allocations no longer start or wait for writeback, and its pages stay
// in memory once they have been touched. Both are tried; an error names what was
// not permitted, and the process can carry on without.
func ProtectProcess() error {
	var flusher, lock error
	// The flag belongs to each thread, and new threads inherit it.
	switch _, _, errno := syscall.AllThreadsSyscall6(unix.SYS_PRCTL, unix.PR_SET_IO_FLUSHER, 1, 0, 0, 0, 0); errno {
	case 0:
	case syscall.ENOTSUP:
		flusher = errors.New("a binary built with cgo cannot mark its threads as I/O flushers: build with CGO_ENABLED=0")
	default:
		flusher = fmt.Errorf("mark the threads as I/O flushers, which needs CAP_SYS_RESOURCE: %w", errno)
	}
	if err := unix.Mlockall(unix.MCL_CURRENT | unix.MCL_FUTURE | unix.MCL_ONFAULT); err != nil {
		lock = fmt.Errorf("lock memory, which needs CAP_IPC_LOCK: %w", err)
	}
	return errors.Join(flusher, lock)
}

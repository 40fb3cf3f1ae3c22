//go:build amd64 || arm64

package device

import (
	"runtime"
	"syscall"
	"unsafe"
)

// An ordinary system call keeps its share of the Go scheduler until a monitor notices
// that it has blocked, which can take 10 ms. With as many disks at work as there are
// processors, that holds up every other goroutine, and a read that is issued late misses
// its turn of the platter. These calls give the share up at once.

func blockingPread(fd int, p []byte, off int64) (int, error) {
	return blockingTransfer(syscall.SYS_PREAD64, fd, p, off)
}

func blockingPwrite(fd int, p []byte, off int64) (int, error) {
	return blockingTransfer(syscall.SYS_PWRITE64, fd, p, off)
}

func blockingTransfer(trap uintptr, fd int, p []byte, off int64) (int, error) {
	n, errno := blockingCall(trap, uintptr(fd), unsafe.Pointer(unsafe.SliceData(p)), uintptr(len(p)), uintptr(off))
	runtime.KeepAlive(p)
	if errno != 0 {
		return -1, errno
	}
	return int(n), nil
}

// The stack must not grow between the two calls of the runtime.
//
//go:nosplit
//go:norace
func blockingCall(trap, fd uintptr, data unsafe.Pointer, n, off uintptr) (uintptr, syscall.Errno) {
	entersyscallblock()
	done, _, errno := syscall.RawSyscall6(trap, fd, uintptr(data), n, off, 0, 0)
	exitsyscall()
	return done, errno
}

// The runtime undertakes to keep these two: see go.dev/issue/67401.

//go:linkname entersyscallblock runtime.entersyscallblock
func entersyscallblock()

//go:linkname exitsyscall runtime.exitsyscall
func exitsyscall()

//go:build !amd64 && !arm64

package device

import "golang.org/x/sys/unix"

var blockingPread, blockingPwrite = unix.Pread, unix.Pwrite

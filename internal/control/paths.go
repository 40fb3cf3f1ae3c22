// Package control is how commands reach a running array: the files in the run
// directory, and the protocol on the control socket.
package control

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

const (
	runDirVariable = "NEARHEAD_RUN_DIR"
	defaultRunDir  = "/run/nearhead"
)

// ErrNotRunning means that no daemon serves the array.
var ErrNotRunning = errors.New("not running")

// RunDir holds the sockets and locks of all running arrays.
func RunDir() string {
	dir := os.Getenv(runDirVariable)
	if dir == "" {
		return defaultRunDir
	}
	if abs, err := filepath.Abs(dir); err == nil {
		return abs
	}
	return dir
}

// SocketPath is the control socket of an array.
func SocketPath(name string) string { return filepath.Join(RunDir(), name+".ctl") }

// NBDPath is the NBD socket that every running array offers to its owner.
func NBDPath(name string) string { return filepath.Join(RunDir(), name+".nbd") }

// LockPath is the file that an array's daemon keeps locked for as long as it lives.
func LockPath(name string) string { return filepath.Join(RunDir(), name+".lock") }

// FindNBD returns the NBD socket of a running array, or an error that wraps ErrNotRunning.
func FindNBD(name string) (string, error) {
	conn, err := dial(name, SocketPath(name))
	if err != nil {
		return "", err
	}
	return NBDPath(name), conn.Close()
}

func dial(name, path string) (net.Conn, error) {
	if name == "" || strings.ContainsRune(name, '/') {
		return nil, fmt.Errorf("%q is not the name of an array, so it is %w", name, ErrNotRunning)
	}
	conn, err := net.Dial("unix", path)
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return nil, fmt.Errorf("array %s is %w (no daemon in %s): start it with `nearhead serve %s`",
			name, ErrNotRunning, RunDir(), name)
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("%s belongs to another user: run as that user or as root", RunDir())
	}
	return conn, err
}

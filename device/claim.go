package device

import (
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// identity is a regular file's device and inode, or a block device's number.
type identity struct {
	block         bool
	number, inode uint64
}

func identify(st *unix.Stat_t) identity {
	if isBlock(st) {
		return identity{block: true, number: st.Rdev}
	}
	return identity{number: st.Dev, inode: st.Ino}
}

// footprint is the bytes of a disk or file that a device comes down to.
type footprint struct {
	identity
	Range
	// path leads to the disk or file, unless that is only known as a partition's parent.
	path string
}

func (a footprint) overlaps(b footprint) bool {
	return a.identity == b.identity && a.Start < b.End && b.Start < a.End
}

// layers follows partitions and loop devices down from a device. The first layer
// is the device itself.
func (s sysfs) layers(id identity, path string) []footprint {
	const deepest = 8
	f := footprint{id, Range{0, math.MaxInt64}, path}
	if id.block {
		f.End = s.block(id.number).bytes("size")
	}
	f.End = max(f.End, 1) // an empty device is still the same as itself
	layers := []footprint{f}
	for f.block && len(layers) < deepest {
		b, shift := s.block(f.number), int64(0)
		var st unix.Stat_t
		if b.isPartition() {
			f.number, f.path, shift = b.disk().number(), "", b.bytes("start")
		} else if f.path = b.backingFile(); f.path != "" && unix.Stat(f.path, &st) == nil {
			f.identity, shift = identify(&st), b.integer("loop/offset")
		} else {
			break
		}
		f.Start, f.End = f.Start+shift, f.End+shift
		layers = append(layers, f)
	}
	return layers
}

func (s sysfs) distinct(paths []string) error {
	var seen []footprint
	for _, path := range paths {
		st, err := statMember(path)
		if err != nil {
			return err
		}
		layers := s.layers(identify(&st), path)
		bottom := layers[len(layers)-1]
		switch i := slices.IndexFunc(seen, bottom.overlaps); {
		case i >= 0 && paths[i] == path:
			return fmt.Errorf("%s is given twice: name each device once", path)
		case i >= 0:
			return fmt.Errorf("the same storage is given twice, as %s and as %s: name only one of them", paths[i], path)
		}
		seen = append(seen, bottom)
	}
	return nil
}

// claim adds what O_EXCL does not cover: files, and whatever a loop device shares.
func (f *file) claim(s sysfs, st *unix.Stat_t) error {
	layers := s.layers(identify(st), f.info.Path)
	bottom := layers[len(layers)-1]
	if f.regular {
		if err := lock(f.fd, unix.LOCK_EX, f.info.Path); err != nil {
			return err
		}
	} else if len(layers) > 1 && bottom.path != "" {
		if err := f.claimBacking(s, bottom); err != nil {
			return err
		}
	}
	if loop := s.otherLoop(layers); loop != "" {
		return inUse(f.info.Path, fmt.Sprintf("the loop device %s covers the same bytes; use that instead, or detach it with losetup -d", loop))
	}
	return nil
}

// claimBacking takes a shared lock, since several loop devices may divide one file.
func (f *file) claimBacking(s sysfs, under footprint) error {
	flags := unix.O_RDONLY
	if under.block {
		flags |= unix.O_EXCL
	}
	fd, err := openFD(under.path, flags)
	if errors.Is(err, unix.EBUSY) {
		return inUse(f.info.Path, fmt.Sprintf("it lies on %s, and %s", under.path, s.block(under.number).user()))
	}
	if err != nil {
		return nil // the right to use a loop device does not bring the right to open its file
	}
	f.backing, f.backingEnd = fd, under.End
	if under.block {
		return nil
	}
	return lock(fd, unix.LOCK_SH, fmt.Sprintf("%s (on %s)", f.info.Path, under.path))
}

// lock also heeds the byte-range locks with which QEMU guards an image.
func lock(fd, how int, name string) error {
	err := uninterrupted(func() error { return unix.Flock(fd, how|unix.LOCK_NB) })
	other := unix.Flock_t{Type: unix.F_WRLCK}
	if errors.Is(err, unix.EWOULDBLOCK) || unix.FcntlFlock(uintptr(fd), unix.F_OFD_GETLK, &other) == nil && other.Type != unix.F_UNLCK {
		return inUse(name, "a running array or another program has locked it; stop that first (lslocks names it)")
	}
	if err != nil {
		return fmt.Errorf("cannot lock %s: %w", name, err)
	}
	return nil
}

// otherLoop finds a loop device that overlaps a device without being one of its layers.
func (s sysfs) otherLoop(layers []footprint) string {
	bottom := layers[len(layers)-1]
	blocks, _ := s.blocks() // without sysfs there is nothing to go on
	for _, b := range blocks {
		backing := b.backingFile()
		if backing == "" || !bottom.mayBeAt(backing) {
			continue
		}
		id := identity{block: true, number: b.number()}
		if slices.ContainsFunc(layers, func(f footprint) bool { return f.identity == id }) {
			continue
		}
		if theirs := s.layers(id, ""); theirs[len(theirs)-1].overlaps(bottom) {
			return b.node()
		}
	}
	return ""
}

// mayBeAt rules paths out without touching them. Another loop device's file can be
// on a mount that hangs, such as that of a daemon which has been paused.
func (f footprint) mayBeAt(path string) bool {
	if strings.HasPrefix(path, "/dev/") {
		return true
	}
	var st unix.Stat_t
	resolved, err := filepath.EvalSymlinks(f.path)
	return !f.block && (err != nil || filepath.Base(resolved) == filepath.Base(path) || unix.Stat(resolved, &st) != nil || st.Nlink > 1)
}

// user says what holds a block device that could not be opened exclusively.
func (b block) user() string {
	mounts, _ := os.ReadFile("/proc/self/mountinfo")
	swaps, _ := os.ReadFile("/proc/swaps")
	for _, part := range append([]block{b}, b.partitions()...) {
		for line := range strings.Lines(string(mounts)) {
			if f := strings.Fields(line); len(f) > 4 && (f[2] == part.text("dev") || slices.Contains(f[5:], part.node())) {
				return fmt.Sprintf("%s is mounted on %s; unmount it first", part.node(), strings.ReplaceAll(f[4], `\040`, " "))
			}
		}
		if holders := part.holders(); len(holders) > 0 {
			return fmt.Sprintf("%s is part of %s; stop that first", part.node(), strings.Join(holders, " and "))
		}
		if slices.Contains(strings.Fields(string(swaps)), part.node()) {
			return fmt.Sprintf("%s is swap space; run swapoff first", part.node())
		}
	}
	return "a running array, another program or the kernel holds it; stop that first"
}

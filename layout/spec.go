package layout

import (
	"fmt"
	"slices"
	"strings"
)

// Kind names a family of tables.
type Kind string

// The kinds of layout.
const (
	SR             Kind = "sr"
	Semistructured Kind = "semistructured"
	Mirror         Kind = "mirror"
	Chained        Kind = "chained"
	Interleaved    Kind = "interleaved"
	GroupRotate    Kind = "group-rotate"
	Random         Kind = "random"
)

// Kinds lists every kind of layout.
func Kinds() []Kind {
	return []Kind{SR, Semistructured, Mirror, Chained, Interleaved, GroupRotate, Random}
}

// ParseKind reads the name of a kind.
func ParseKind(name string) (Kind, error) { return parseName("layout", name, Kinds()) }

func parseName[T ~string](what, name string, all []T) (T, error) {
	if v := T(strings.ToLower(strings.TrimSpace(name))); slices.Contains(all, v) {
		return v, nil
	}
	names := make([]string, len(all))
	for i, v := range all {
		names[i] = string(v)
	}
	return "", fmt.Errorf("unknown %s %q: choose one of %s", what, name, strings.Join(names, ", "))
}

// MaxSize, as the size in a Spec, asks for the largest volume that fits.
const MaxSize int64 = -1

// Spec describes a table to build.
type Spec struct {
	Kind     Kind
	Copies   int // on different drives
	Replicas int // rotational replicas in each copy; zero means one
	// Size is the volume's. Zero asks for the capacity of the smallest disk, or for
	// all that fits if that is less. Other sizes are rounded up to a whole block.
	Size       int64
	ExtentSize int64
	ChunkSize  int64 // zero for the default
	Disks      []Disk
	Seed       uint64
	// Generic makes a Semistructured table the generic one of Bachmat and Lam: each
	// band of primaries starts at a random slot, and the other copies lie at random
	// around it. That is slower, and is meant for comparison with the paper.
	Generic bool
}

package layout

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

// MaxSize, as the size in a Spec, asks for the largest volume that fits.
const MaxSize int64 = -1

// Spec describes a table to build.
type Spec struct {
	Kind     Kind
	Copies   int // on different drives
	Replicas int // rotational replicas in each copy
	// Size is the volume's. Zero asks for the capacity of the smallest disk, or for
	// all that fits if that is less.
	Size       int64
	ExtentSize int64
	ChunkSize  int64 // zero for the default
	Disks      []Disk
	Seed       uint64
}

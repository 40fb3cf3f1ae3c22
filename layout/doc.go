// Package layout decides where every byte of a volume lives. It does no I/O.
//
// Every layout is one [Table]: the configuration matrix of Bachmat and Lam, "On the
// effect of a configuration choice on the performance of a mirrored storage system".
// [Build] makes one.
// [PlanMoves] and [PlanRestripe] find a safe way from one table to another.
//
// Every function is deterministic, and leaves its arguments as they were. A table
// from outside must pass [Table.Validate] before any other use.
package layout

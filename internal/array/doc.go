// Package array is the engine: it keeps the copies of a volume in agreement through
// writes, crashes, failed disks and moves. docs/architecture.md is the overview.
//
// # Locking
//
// One mutex guards all state. Unexported methods expect it held. Those that wait, for
// I/O, a commit, a range lock or time, release it meanwhile, so whatever they read
// before may have changed after. Range locks order access to the data itself.
//
// # Invariants
//
//  1. A write is acknowledged only when every current copy on an active member has it,
//     except that the last may trail: see trail.go.
//  2. An extent is durably dirty before it is written, and is marked clean only after
//     a flush of all its copies.
//  3. A copy that has missed a write is stale, and durably so by the time that the write
//     gives up its range, unless its member is durably out and its extent dirty.
//     Opening the array draws the same conclusion from those two marks.
//  4. The last current copy of any part of the volume is never marked stale.
//  5. Data changes only within an epoch that every active member has stored.
//     Making copies agree is no change: it is right whichever side of a split is kept.
//  6. A region is marked written, and a copy current, only after its content is flushed.
//  7. A slot is reused only when the table that frees it is durable and the requests
//     that could touch it have ended.
package array

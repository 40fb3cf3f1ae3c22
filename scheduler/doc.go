// Package scheduler decides which copy of a block to read, in which order to serve
// a queue, and where to park an idle head.
//
// It does no I/O, starts no goroutines and reads no clock: the caller reports what
// it issued and what completed, with the times, and acts on the answers. Nothing
// here is safe for concurrent use.
//
// A Chooser and the rules of an AHM work on plain descriptions of copies and arms,
// so a model of ideal disks can drive them. A Head produces those descriptions for a
// real actuator, from a Calibration and the timing of past requests. All of it
// affects speed only: any source that the caller offers is taken to be right.
package scheduler

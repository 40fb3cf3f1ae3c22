// Package bench measures storage with synthetic workloads and recorded traces.
//
// A Source says what to ask for: make one from a Workload or a Trace. A Load says
// when to ask. Run drives a Target with the two and returns a Result, and a Report
// prints results. The same code runs in real time on devices and in virtual time
// on emulated drives.
//
// Run writes wherever its source says. Deciding whether a target may be written is
// the caller's business.
package bench

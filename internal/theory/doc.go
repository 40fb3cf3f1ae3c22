// Package theory holds the closed forms for the access time of a disk array:
// the lower bound from Bachmat, "On the performance of D-redundant disk systems",
// and the model from Yu et al., "Trading Capacity for Performance in a Disk Array".
//
// Access time is seek plus rotational wait for one request at a time, at a
// uniformly random address. It leaves out transfer and command overhead.
// Distances are shares of the full stroke.
//
// The papers spread one disk's worth of data over D disks. For another amount,
// D is the capacity of all the disks over the size of the data, so it is a
// real number of at least 1.
package theory

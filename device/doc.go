// Package device is the disks under an array: block devices, loop devices and
// files opened for direct I/O, and an emulated hard drive that stands in for them.
//
// Offsets and lengths are whole sectors. Buffers for a real device are aligned to
// BlockSize, as directio.AlignedBlock makes them.
package device

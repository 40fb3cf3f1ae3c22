// Package device is the disks under an array: block devices, loop devices and
// files opened for direct I/O, and an emulated hard drive that stands in for them.
//
// Offsets and lengths are whole sectors. A buffer that is not aligned to BlockSize
// costs a copy on a real device.
package device

// Package daemon runs an array as a process: it finds and opens the members, offers
// the volume, answers the control socket, and reports to systemd and to the
// administrator's event command. It also makes new arrays.
//
// The engine decides what is safe for members. This package guards what the engine
// cannot see: other people's data on a device that is about to become one.
package daemon

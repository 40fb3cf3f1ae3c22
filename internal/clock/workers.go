package clock

import "sync/atomic"

// The real clock runs tasks on goroutines that it keeps. A new one would first have to
// grow its stack, on the way of every request to its disk.
const mostIdle = 64

var (
	tasks = make(chan func())
	idle  atomic.Int32
)

func start(task func()) {
	select {
	case tasks <- task:
	default:
		go work(task)
	}
}

func work(task func()) {
	for {
		task()
		if idle.Add(1) > mostIdle {
			idle.Add(-1)
			return
		}
		task = <-tasks
		idle.Add(-1)
	}
}

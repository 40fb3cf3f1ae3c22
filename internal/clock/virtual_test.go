package clock

import (
	"errors"
	"slices"
	"testing"
	"time"
)

func TestTasksWakeInOrderOfTime(t *testing.T) {
	v := NewVirtual()
	var order []int
	err := v.Run(func() {
		v.AfterFunc(time.Minute, func() { order = append(order, -1) }).Stop()
		Parallel(v, 3, func(i int) {
			v.Sleep(time.Duration(3-i) * time.Hour)
			order = append(order, i)
		})
	})
	if err != nil || !slices.Equal(order, []int{2, 1, 0}) || v.Now() != 3*time.Hour {
		t.Fatalf("order %v at %v, error %v", order, v.Now(), err)
	}
}

func TestRunAbandonsOtherTasks(t *testing.T) {
	v := NewVirtual()
	woke := false
	for range 2 {
		err := v.Run(func() {
			v.Go(func() { v.Sleep(90 * time.Second); woke = true })
			v.Sleep(time.Minute)
		})
		if err != nil || woke {
			t.Fatalf("woke %v, error %v", woke, err)
		}
	}
}

func TestDeadlockIsReported(t *testing.T) {
	v := NewVirtual()
	err := v.Run(func() {
		mu := v.NewMutex()
		mu.Lock()
		defer mu.Unlock()
		v.NewCond(mu).Wait()
	})
	if !errors.Is(err, ErrDeadlock) {
		t.Fatalf("got %v", err)
	}
}

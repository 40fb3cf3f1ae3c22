package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"nearhead/internal/array"
)

const (
	eventBacklog = 256
	// eventGrace is how long a stopping daemon lets its last events run.
	eventGrace = 10 * time.Second
	// maxEventOutput is how much of a failed command's output is logged.
	maxEventOutput = 2048
)

// eventRunner runs the administrator's command for each event, in order, and never
// makes the array wait for it.
type eventRunner struct {
	o       Options
	queue   chan array.Event
	closing chan struct{}
	done    chan struct{}
	abort   context.CancelFunc // nil until start
}

func newEventRunner(o Options) *eventRunner {
	if o.Maintenance {
		o.OnEvent = nil
	}
	return &eventRunner{o: o, queue: make(chan array.Event, eventBacklog), closing: make(chan struct{}), done: make(chan struct{})}
}

// check finds a mistyped command now, and not on the day that a disk fails. The array
// starts regardless: the command may live on a filesystem that is mounted later.
func (r *eventRunner) check() {
	if len(r.o.OnEvent) == 0 {
		return
	}
	if _, err := exec.LookPath(r.o.OnEvent[0]); err != nil {
		r.o.Log.Error("on_event cannot be run; a command with arguments is written as a list", "error", err)
	}
}

func (r *eventRunner) post(e array.Event) {
	if len(r.o.OnEvent) == 0 {
		return
	}
	select {
	case r.queue <- e:
	default:
		r.o.Log.Error("on_event is too far behind, and misses an event", "event", e.Kind, "detail", e.Detail)
	}
}

// start comes once the daemon answers commands, since the event command may send some.
func (r *eventRunner) start(status func() array.Status) {
	var ctx context.Context
	ctx, r.abort = context.WithCancel(context.Background())
	go func() {
		defer close(r.done)
		for {
			select {
			case e := <-r.queue:
				r.run(ctx, e, status())
			case <-r.closing:
				if len(r.queue) == 0 {
					return
				}
			}
		}
	}()
}

func (r *eventRunner) finish() {
	if r.abort == nil {
		return
	}
	close(r.closing)
	defer r.abort()
	defer time.AfterFunc(eventGrace, r.abort).Stop()
	<-r.done
}

func (r *eventRunner) run(ctx context.Context, e array.Event, s array.Status) {
	ctx, cancel := context.WithTimeout(ctx, r.o.EventTimeout.Duration)
	defer cancel()
	words := detached(r.o.OnEvent)
	cmd := exec.CommandContext(ctx, words[0], words[1:]...)
	// systemd's variables would let the command speak for the daemon.
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool {
		return strings.HasPrefix(v, "NOTIFY_SOCKET=") || strings.HasPrefix(v, "WATCHDOG_")
	})
	for name, value := range map[string]string{
		"ARRAY": r.o.Name, "UUID": s.UUID, "STATE": string(s.Health),
		"EVENT": string(e.Kind), "DEVICE": e.Device, "DETAIL": e.Detail,
	} {
		cmd.Env = append(cmd.Env, fmt.Sprintf("NEARHEAD_%s=%s", name, strings.ReplaceAll(value, "\x00", "")))
	}
	var output prefix
	cmd.Stdout, cmd.Stderr = &output, &output
	// A script's children end with it.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	cmd.WaitDelay = time.Second

	err := cmd.Run()
	if err != nil && ctx.Err() != nil {
		err = fmt.Errorf("it ran out of time (%w)", err)
	}
	if err != nil && !errors.Is(err, exec.ErrWaitDelay) {
		r.o.Log.Error("on_event failed", "event", e.Kind, "error", err, "output", strings.TrimSpace(string(output)))
	}
}

// detached has the shell load a command, and interpret none of its words. The daemon can
// stand still until its child has loaded a program, which must therefore not lie on the array.
func detached(words []string) []string {
	const shell = "/bin/sh"
	if _, err := os.Stat(shell); err != nil {
		return words
	}
	return append([]string{shell, "-c", `exec "$@"`, "on_event"}, words...)
}

// prefix keeps the start of what is written to it.
type prefix []byte

func (p *prefix) Write(b []byte) (int, error) {
	*p = append(*p, b[:min(len(b), maxEventOutput-len(*p))]...)
	return len(b), nil
}

// Phasetrace measures the phase tracker on the timings of a real disk.
//
//	go run ./bench/phasetrace ajw.1week.srt
//
// The file is HP Labs' trace of the workstation hplajw, as published with DiskSim. A
// trace has no calibration scan, so its first requests stand in for one: they give the
// disk's skews. After those, the tracker predicts each completion from those
// before it.
package main

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"math/cmplx"
	"os"
	"slices"
	"time"

	"nearhead/scheduler"
)

// The traced drive. Each track has one spare sector.
const (
	period      = 14991800 * time.Nanosecond
	sectorSize  = 256
	dataSectors = 113
	allSectors  = 114
	surfaces    = 8
	headerSize  = 2204
	training    = 5000 // requests
)

type record struct {
	Size, ID, Seconds, Micros, Started, Completed, Bytes, Sector int32
	Device, Driver, Cylinder, Flags, Info, Queue                 int32
}

// kind groups requests that spend equally long on the bus.
type kind struct {
	read  bool
	bytes int32
}

type completion struct {
	kind
	at     time.Duration
	sector int32 // the one whose passing sets the time
}

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "phasetrace:", err)
		os.Exit(1)
	}
}

func run(args []string) error {
	if len(args) != 1 {
		return errors.New("usage: phasetrace ajw.1week.srt")
	}
	all, err := load(args[0])
	if err != nil {
		return fmt.Errorf("reading %s: %w", args[0], err)
	}
	if len(all) < 2*training {
		return fmt.Errorf("the trace has %d requests, and needs %d", len(all), 2*training)
	}
	g := fit(all[:training])
	fmt.Printf("skews fitted on %d requests: %d sectors a track, %d a cylinder\n\n", training, g.track, g.cylinder)
	report(predict(g, all[training:]))
	return nil
}

// load reads the requests of the first disk.
func load(path string) (all []completion, err error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	in := bufio.NewReader(f)
	if _, err := in.Discard(headerSize); err != nil {
		return nil, err
	}
	for {
		var r record
		if err := binary.Read(in, binary.BigEndian, &r); errors.Is(err, io.EOF) {
			return all, nil
		} else if err != nil || int(r.Size) != binary.Size(r) {
			return nil, errors.New("it is not the hplajw trace in SRT format")
		}
		c := completion{kind: kind{r.Flags&1 != 0, r.Bytes}, sector: r.Sector}
		c.at = time.Duration(r.Seconds)*time.Second + time.Duration(r.Micros+r.Completed)*time.Microsecond
		// The bus is slower than the media, so a read ends a fixed time after its first sector.
		if !c.read {
			c.sector += r.Bytes/sectorSize - 1
		}
		if r.Device>>8&0xff == 0 {
			all = append(all, c)
		}
	}
}

// geometry stands in for the angle map.
type geometry struct {
	track, cylinder int32 // skews, in sectors
	delay           map[kind]scheduler.Angle
}

func (g geometry) angle(c completion) scheduler.Angle {
	track := c.sector / dataSectors
	sectors := c.sector%dataSectors + track%surfaces*g.track + track/surfaces*g.cylinder
	return scheduler.Angle(sectors)/allSectors + g.delay[c.kind]
}

// surprise sums, as directions, how far each chosen completion is from where the one before puts it.
func (g geometry) surprise(all []completion, chosen func(before, after completion) bool) (sum complex128) {
	for i := 1; i < len(all); i++ {
		if a, b := all[i-1], all[i]; b.at-a.at < time.Second && chosen(a, b) {
			sum += cmplx.Rect(1, 2*math.Pi*float64(scheduler.Turned(b.at-a.at, period)-g.angle(b)+g.angle(a)))
		}
	}
	return sum
}

func fit(all []completion) (best geometry) {
	most := 0.0
	for i := range int32(allSectors * allSectors) {
		g := geometry{track: i / allSectors, cylinder: i % allSectors}
		if fit := real(g.surprise(all, func(a, b completion) bool { return a.kind == b.kind && a.sector != b.sector })); fit > most {
			best, most = g, fit
		}
	}
	// Each kind's delay is measured against the kinds that have one already.
	best.delay = map[kind]scheduler.Angle{{bytes: 8192}: 0}
	known := func(k kind) bool { _, ok := best.delay[k]; return ok }
	for _, c := range all {
		if known(c.kind) {
			continue
		}
		sum := best.surprise(all, func(a, b completion) bool { return known(a.kind) && b.kind == c.kind })
		if cmplx.Abs(sum) > 5 {
			best.delay[c.kind] = scheduler.Angle(cmplx.Phase(sum) / (2 * math.Pi))
		}
	}
	return best
}

// outcome is one completion, as the tracker foresaw it.
type outcome struct {
	gap    time.Duration // since the completion before
	locked bool
	miss   float64 // in turns
}

func predict(g geometry, all []completion) (outcomes []outcome) {
	phase, last := scheduler.NewPhase(period), time.Duration(0)
	for _, c := range all {
		if _, ok := g.delay[c.kind]; !ok {
			continue
		}
		under, _, locked := phase.At(c.at)
		outcomes = append(outcomes, outcome{c.at - last, locked, math.Abs(float64((under - g.angle(c)).Signed()))})
		phase.Observe(c.at, g.angle(c))
		last = c.at
	}
	return outcomes
}

func report(outcomes []outcome) {
	fmt.Printf("%-16s %9s %10s %8s %8s %8s\n", "pause before", "requests", "predicted", "median", "mean", "90%")
	for _, row := range []struct {
		name     string
		from, to time.Duration
	}{
		{"under 1 s", 0, time.Second}, {"1 to 10 s", time.Second, 10 * time.Second},
		{"over 10 s", 10 * time.Second, math.MaxInt64}, {"any", 0, math.MaxInt64},
	} {
		var misses []float64
		requests, sum := 0, 0.0
		for _, o := range outcomes {
			if o.gap < row.from || o.gap >= row.to {
				continue
			}
			if requests++; o.locked {
				misses, sum = append(misses, o.miss), sum+o.miss
			}
		}
		if slices.Sort(misses); len(misses) > 0 {
			n := len(misses)
			fmt.Printf("%-16s %9d %10d %8.4f %8.4f %8.4f\n", row.name, requests, n, misses[n/2], sum/float64(n), misses[n*9/10])
		}
	}
	fmt.Println("\nErrors are in turns. Guessing gives a mean of 0.25.")
}

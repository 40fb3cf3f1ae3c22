package calibrate

import (
	"errors"
	"slices"
	"time"

	"nearhead/internal/clock"
	"nearhead/scheduler"
)

// ErrStopped is what a Host returns to end a Job.
var ErrStopped = errors.New("calibration was stopped")

// Host is the disk that a Job works on, and the owner of its results.
type Host interface {
	// Read and Write go to the disk at once.
	Read(p []byte, off int64) (Timing, error)
	Write(p []byte, off int64) error
	// Yield blocks while clients should have the disk.
	Yield() error
	// InUse returns the sorted spans to map.
	InUse() []Span
	// Publish hands over a survey that is new, or whose period or seek curve changed.
	Publish(*Survey)
	// Change runs f, which changes the published survey, while nothing else reads it.
	Change(f func())
}

// Job calibrates one head. It writes only to Store.
type Job struct {
	Clock  clock.Clock
	Host   Host
	Serves Span
	Store  Span // whole blocks; may be empty

	probe  *Probe // yields to clients
	eager  *Probe // does not
	survey *Survey
	phase  scheduler.Phase
	// anchors are the mapped strips that the phase is taken from. Keeping to the same
	// few stops errors from adding up strip by strip.
	anchors  []int
	anchored time.Duration
	unsaved  []int // pages
}

// Run loads what is stored, measures what is missing, and stores that. It can be
// called again, after an error or when more is in use.
func (j *Job) Run() error {
	if j.probe == nil {
		j.eager = NewProbe(j.Clock, j.Host.Read, j.Serves.Start, j.Serves.End)
		j.probe = NewProbe(j.Clock, j.readInTurn, j.Serves.Start, j.Serves.End)
	}
	if j.survey == nil {
		if err := j.begin(); err != nil {
			return err
		}
	}
	if err := j.mapAll(); err != nil {
		return err
	}
	if j.survey.refined {
		return nil
	}
	seek, err := j.refine()
	if err != nil {
		return err
	}
	j.Host.Change(func() { j.survey.Seek, j.survey.Period, j.survey.refined = seek, j.phase.Period(), true })
	j.Host.Publish(j.survey)
	return j.save(0, j.survey.encodeHeader())
}

func (j *Job) readInTurn(p []byte, off int64) (Timing, error) {
	if err := j.Host.Yield(); err != nil {
		return Timing{}, err
	}
	return j.Host.Read(p, off)
}

// begin adopts the stored survey if the disk still bears it out, or else starts one.
func (j *Job) begin() error {
	stored := j.load()
	if stored != nil {
		if ok, err := j.adopt(stored); ok || err != nil {
			return err
		}
	}
	period, err := j.period()
	if err != nil {
		return err
	}
	if stored != nil {
		stored.Period = period
		if ok, err := j.adopt(stored); ok || err != nil {
			return err
		}
	}
	turnBytes, err := j.eager.TurnBytes(period)
	if err != nil {
		return err
	}
	s := &Survey{epoch: j.probe.rng.Uint64() ^ uint64(j.Clock.Wall().UnixNano())}
	s.Period, s.Stroke = period, scheduler.NewStroke(j.probe.start, j.probe.end, turnBytes)
	if s.Seek, err = j.probe.SeekCurve(period, s.Stroke, 160); err != nil {
		return err
	}
	s.newMap(cellFor(turnBytes))
	if err := j.save(0, s.encodeHeader()); err != nil {
		return err
	}
	j.survey, j.phase, j.anchors = s, scheduler.NewPhase(period), nil
	j.Host.Publish(s)
	return nil
}

// period gives a disk on a busy host a few chances to show that it spins.
func (j *Job) period() (period time.Duration, err error) {
	for range 3 {
		if period, err = j.eager.Period(); !errors.Is(err, errIrregular) {
			break
		}
	}
	return period, err
}

// adopt checks a stored survey against the disk, which may be a clone of the one measured.
func (j *Job) adopt(s *Survey) (bool, error) {
	const enough, most = 8, 48
	j.phase, j.anchors = scheduler.NewPhase(s.Period), nil
	for strip := range s.strips([]Span{j.Serves}) {
		if s.has(strip) {
			j.considerAnchor(s, strip)
		}
	}
	// Chance alone makes one sample in twelve agree.
	score := 0.0
	for i := 0; i < most && score < enough && len(j.anchors) > 0; i++ {
		agrees, err := j.sample(j.eager, s)
		if err != nil {
			return false, err
		}
		if score = max(score-0.5, 0); agrees {
			score += 1.5
		}
	}
	if score < enough {
		return false, nil
	}
	j.survey = s
	j.Host.Publish(s)
	return true, nil
}

// considerAnchor keeps the first few strips that are mostly known.
func (j *Job) considerAnchor(s *Survey, strip int) {
	const most = 8
	if len(j.anchors) == most || slices.Contains(j.anchors, strip) {
		return
	}
	known := 0
	for i := range stripMarks {
		if s.Map.Mark(int64(strip*stripMarks+i)) != 0 {
			known++
		}
	}
	if known > stripMarks/4 {
		j.anchors = append(j.anchors, strip)
	}
}

// sample reads a random block of an anchor, and reports whether it came when the phase said.
func (j *Job) sample(p *Probe, s *Survey) (agrees bool, err error) {
	for range 32 {
		off := p.block(s.stripStart(j.anchors[p.rng.IntN(len(j.anchors))]) + p.rng.Int64N(s.stripBytes()))
		b, ok := s.Map.Bearing(off + blockSize)
		if !ok || b.Skew > 0 {
			continue
		}
		t, err := p.read(off, blockSize)
		if err != nil || t.latency() < quickRead {
			return false, tolerate(err)
		}
		under, _, locked := j.phase.At(t.Ended)
		j.phase.Observe(t.Ended, b.Angle)
		return locked && abs((under-b.Angle).Signed()) < 0.04, nil
	}
	return false, nil
}

// tolerate drops the error of an unreadable block, which only leaves a gap in the map.
func tolerate(err error) error {
	if errors.Is(err, ErrStopped) {
		return err
	}
	return nil
}

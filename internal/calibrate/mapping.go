package calibrate

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"nearhead/scheduler"
)

const (
	mostScans = 5
	// rescanAfter is the number of other strips to read before a strip is read again,
	// so that it has left the drive's cache.
	rescanAfter = 16
	// anchorEvery is how long the phase may coast.
	anchorEvery = 300 * time.Millisecond
	// mostFailures is the number of unreadable strips in a row that ends a job.
	mostFailures = 8
)

// draft is a strip that is being mapped.
type draft struct {
	strip int
	marks []scheduler.Mark
	scans int
}

// mapAll maps the strips in use, and any that come into use meanwhile.
func (j *Job) mapAll() error {
	for {
		var missing []int
		for strip := range j.survey.strips(j.Host.InUse()) {
			if !j.survey.has(strip) {
				missing = append(missing, strip)
			}
		}
		if len(missing) == 0 {
			return nil
		}
		for batch := range slices.Chunk(missing, 2*rescanAfter) {
			if err := errors.Join(j.mapBatch(batch), j.savePages()); err != nil {
				return err
			}
		}
	}
}

// mapBatch scans each strip, and again those in which too much is still unknown.
func (j *Job) mapBatch(strips []int) error {
	var queue []*draft
	for _, strip := range strips {
		queue = append(queue, &draft{strip: strip, marks: make([]scheduler.Mark, stripMarks)})
	}
	for failures := 0; len(queue) > 0; {
		d := queue[0]
		queue = queue[1:]
		marks, err := j.scan(d.strip)
		if errors.Is(err, ErrStopped) {
			return err
		}
		if failures++; err == nil {
			failures = 0
		} else if failures == mostFailures {
			return fmt.Errorf("mapping angles: %w", err)
		}
		unknown := merge(d.marks, marks)
		d.scans++
		// A drive can take minutes over a bad block, so one is never read twice.
		done := unknown <= 2+len(marks)/40 || d.scans == mostScans || err != nil
		if !done {
			queue = append(queue, d)
		}
		if done || len(j.anchors) == 0 {
			j.commit(d)
		}
		if len(j.unsaved) > 1 {
			if err := j.savePages(); err != nil {
				return err
			}
		}
	}
	return nil
}

func (j *Job) commit(d *draft) {
	j.Host.Change(func() { j.survey.put(d.strip, d.marks) })
	j.considerAnchor(j.survey, d.strip)
	if page := d.strip / pageStrips; !slices.Contains(j.unsaved, page) {
		j.unsaved = append(j.unsaved, page)
	}
}

func (j *Job) savePages() error {
	for ; len(j.unsaved) > 0; j.unsaved = j.unsaved[1:] {
		if err := j.save(1+j.unsaved[0], j.survey.encodePage(j.unsaved[0])); err != nil {
			return err
		}
	}
	return nil
}

// scan reads a strip once, and returns a mark for each cell of it that the disk has.
// After an error it returns those that it found until then.
func (j *Job) scan(strip int) ([]scheduler.Mark, error) {
	const lead = 2 // cells beyond each end, as neighbours for the outermost marks
	s := j.survey
	first := s.stripStart(strip)
	count := min(stripMarks, int((s.Stroke.End-first)/s.Map.Cell)+1)
	scan := make([]sighting, lead+count+lead)
	var err error
	for i := range scan {
		end := first + int64(i-lead)*s.Map.Cell
		if end-s.Map.Cell < s.Stroke.Start || end > s.Stroke.End {
			continue
		}
		if scan[i], err = j.sight(end, i == 0); err != nil {
			break
		}
	}
	return marksOf(scan, s.Period, s.Stroke.Sweep(first, s.Map.Cell))[lead:][:count], err
}

// sight reads the cell that ends at the given offset.
func (j *Job) sight(end int64, first bool) (sighting, error) {
	if err := j.Host.Yield(); err != nil {
		return sighting{}, err
	}
	if coasted := j.Clock.Now() - j.anchored; coasted > 2*anchorEvery || first && coasted > anchorEvery/2 {
		if err := j.anchor(); err != nil {
			return sighting{}, err
		}
	}
	t, err := j.eager.read(end-j.survey.Map.Cell, j.survey.Map.Cell)
	if _, _, locked := j.phase.At(t.Ended); !locked && len(j.anchors) == 0 {
		j.phase.Observe(t.Ended, 0) // nothing is mapped yet, so any angle can be zero
	}
	angle, _, locked := j.phase.At(t.Ended)
	return sighting{t.Ended, angle, locked && err == nil}, err
}

// anchor corrects the phase with reads of known angles, until two agree with it.
func (j *Job) anchor() error {
	const enough, most = 2, 12
	for i, agreed := 0, 0; i < most && agreed < enough && len(j.anchors) > 0; i++ {
		agrees, err := j.sample(j.eager, j.survey)
		if err != nil {
			return err
		}
		if agrees {
			agreed++
		}
	}
	j.anchored = j.Clock.Now()
	return nil
}

// refine corrects the seek curve with reads that are aimed to arrive just as it says
// the seek ends. Each miss raises it and each catch lowers it, by ever smaller steps.
func (j *Job) refine() (scheduler.SeekCurve, error) {
	const reads = 320
	s, p := j.survey, j.eager
	seek := s.Seek
	spans := j.Host.InUse()
	if len(spans) == 0 {
		return seek, ErrStopped
	}
	low, high := s.Stroke.Radius(spans[0].Start), s.Stroke.Radius(spans[len(spans)-1].End)
	var at scheduler.Radius
	var last Timing
	for n, tries := 0, 0; n < reads && tries < 4*reads; tries++ {
		if err := j.Host.Yield(); err != nil {
			return seek, err
		}
		to := p.away(at, low, high)
		under, _, locked := j.phase.At(j.Clock.Now() + seek.Time(at.To(to)))
		off, found := s.Map.Find(s.Stroke.Offset(to), under)
		if !found || off+blockSize > p.end {
			continue
		}
		t, err := p.read(off, blockSize)
		if err != nil {
			return seek, err
		}
		if t.latency() < quickRead {
			continue
		}
		if b, ok := s.Map.Bearing(off + blockSize); ok && b.Skew == 0 {
			j.phase.Observe(t.Ended, b.Angle)
		}
		beyond := scheduler.Turned(t.latency()-seek.Time(at.To(to)), s.Period)
		if locked && t.Began-last.Ended < s.Period && abs(beyond.Signed()) < 0.15 {
			step := (0.6 / scheduler.Angle(20+n/2)).Time(s.Period)
			if beyond < 0.5 {
				step = -step
			}
			seek.Nudge(at.To(to), step)
			n++
		}
		at, last = s.Stroke.Radius(off), t
	}
	return seek, nil
}

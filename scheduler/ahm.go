package scheduler

// AHM is a rule for anticipatory head movement: moving idle heads to where the next
// read is likely to be.
type AHM string

// The rules. LongSeek and SingleHead are from Bachmat, "On the performance of
// D-redundant disk systems".
const (
	// AHMAuto makes those moves of AHMIdle that should save more time than they cost.
	AHMAuto AHM = "auto"
	// AHMOff moves nothing.
	AHMOff AHM = "off"
	// AHMIdle sends every idle head home.
	AHMIdle AHM = "idle"
	// AHMLongSeek sends every idle head home while another crosses half its strip or more.
	AHMLongSeek AHM = "long-seek"
	// AHMSingleHead sends at most one head home in each request, on a seek no longer
	// than the request's own.
	AHMSingleHead AHM = "single-head"
	// AHMJockey sends the idle head of a pair two thirds of the way from the request
	// to the farther edge.
	AHMJockey AHM = "jockey"
)

// AHMs lists the rules, the default first.
func AHMs() []AHM {
	return []AHM{AHMAuto, AHMOff, AHMIdle, AHMLongSeek, AHMSingleHead, AHMJockey}
}

// ParseAHM finds a rule by name. The empty name is the default.
func ParseAHM(name string) (AHM, error) { return parse("AHM rule", name, AHMs()) }

// Arm is a head as the AHM rules see it.
type Arm struct {
	At        Radius
	Home      Radius // where it is best parked; the centre of the strip under uniform access
	Low, High Radius // the strip that holds data
	Busy      bool
}

// reach is a distance in halves of the arm's strip.
func (a *Arm) reach(from, to Radius) Radius {
	if a.High <= a.Low {
		return 0
	}
	return 2 * from.To(to) / (a.High - a.Low)
}

func (a *Arm) strayed() bool { return !a.Busy && a.At != a.Home }

// Move sends an arm, named by its index, to a radius.
type Move struct {
	Arm int
	To  Radius
}

// Moves appends to dst the moves to make while arms[serving] goes from where it is
// to a request at the given radius. For AHMJockey, arms holds just the heads that
// have a copy of that request. AHMAuto gives the moves of AHMIdle, for the caller to
// weigh with Head.Gain.
func (r AHM) Moves(dst []Move, arms []Arm, serving int, to Radius) []Move {
	server := &arms[serving]
	seek := server.reach(server.At, to)
	switch {
	case r == AHMAuto, r == AHMIdle, r == AHMLongSeek && seek >= 1:
		for i := range arms {
			if i != serving && arms[i].strayed() {
				dst = append(dst, Move{i, arms[i].Home})
			}
		}
	case r == AHMSingleHead && server.At == server.Home:
		return homeFarthest(dst, arms, serving, seek)
	case r == AHMSingleHead && seek >= 1:
		return homeFarthest(dst, arms, serving, anyReach)
	case r == AHMJockey:
		return jockey(dst, arms, serving, to)
	}
	return dst
}

// anyReach is more than the width of a strip.
const anyReach = 3

// homeFarthest sends home the arm that has strayed farthest, short of limit.
func homeFarthest(dst []Move, arms []Arm, serving int, limit Radius) []Move {
	best, farthest := -1, Radius(0)
	for i := range arms {
		if a := &arms[i]; i != serving && a.strayed() {
			if d := a.reach(a.At, a.Home); d > farthest && d < limit {
				best, farthest = i, d
			}
		}
	}
	if best < 0 {
		return dst
	}
	return append(dst, Move{best, arms[best].Home})
}

// jockey moves one idle arm. Where there are several, it is the one nearest to the
// target, so that the rest stay spread.
func jockey(dst []Move, arms []Arm, serving int, to Radius) []Move {
	server := &arms[serving]
	share := server.reach(server.Low, to) / 2
	if share < 0.5 {
		share += (1 - share) * 2 / 3
	} else {
		share /= 3
	}
	best, least := Move{Arm: -1}, Radius(0)
	for i := range arms {
		a := &arms[i]
		target := a.Low + share*(a.High-a.Low)
		if i != serving && !a.Busy && (best.Arm < 0 || a.At.To(target) < least) {
			best, least = Move{i, target}, a.At.To(target)
		}
	}
	if best.Arm < 0 || least == 0 {
		return dst
	}
	return append(dst, best)
}

package scheduler

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"
)

const ms = time.Millisecond

func TestPoliciesChoose(t *testing.T) {
	copies := []Candidate{
		{Seek: 5 * ms, Rotation: 4 * ms, Disk: 4, Offset: 50, Gap: 40, Busy: true},
		{Seek: 2 * ms, Rotation: 7 * ms, Disk: 3, Offset: 40, Gap: 30},
		{Seek: 4 * ms, Rotation: 1 * ms, Disk: 2, Offset: 30, Gap: 20},
		{Seek: 1 * ms, Wait: 9 * ms, Disk: 1, Offset: 20, Gap: 0, Busy: true},
		{Seek: 9 * ms, Disk: 5, Offset: 10, Gap: 90},
	}
	for policy, want := range map[Policy]int{
		"": 2, Nearest: 2, NearestSeek: 1, Partition: 0, MDRaid1: 3, MDRaid10Near: 2, MDRaid10Far: 4,
	} {
		c := Chooser{Policy: policy}
		if got := c.Choose(copies); got != want {
			t.Errorf("%q chose copy %d, want %d", policy, got, want)
		}
		if n := testing.AllocsPerRun(10, func() { c.Choose(copies) }); n != 0 {
			t.Errorf("%q allocates %v times", policy, n)
		}
	}
	c := Chooser{Policy: RoundRobin}
	for i := range 12 {
		if got := c.Choose(copies); got != i%len(copies) {
			t.Fatalf("turn %d went to copy %d", i, got)
		}
	}
}

func TestTiesAreEvenDespiteRounding(t *testing.T) {
	third, tenth := Radius(0.3), Radius(0.1)
	copies := []Candidate{{Distance: third - tenth}, {Distance: 0.2}, {Distance: 0.5}, {Distance: third - 0.1}}
	c := Chooser{Policy: NearestSeek, Ties: rand.New(rand.NewPCG(1, 1))}
	var counts [4]int
	for range 3000 {
		counts[c.Choose(copies)]++
	}
	if counts[2] != 0 || min(counts[0], counts[1], counts[3]) < 900 {
		t.Errorf("choices: %v", counts)
	}
}

func TestNames(t *testing.T) {
	if p, err := ParsePolicy(""); p != Nearest || err != nil {
		t.Errorf("default policy: %q, %v", p, err)
	}
	if a, err := ParseAHM("single-head"); a != AHMSingleHead || err != nil {
		t.Errorf("single-head: %q, %v", a, err)
	}
	if _, err := ParsePolicy(string(MDRaid1)); err == nil || !strings.Contains(err.Error(), "nearest, nearest-seek, partition, round-robin") {
		t.Errorf("a baseline as a policy: %v", err)
	}
}

func TestAHMRules(t *testing.T) {
	arms := func(at ...Radius) (list []Arm) {
		for _, r := range at {
			list = append(list, Arm{At: r, Home: 0.5, High: 1})
		}
		return list
	}
	busy := arms(0.5, 0.1, 0.9)
	busy[1].Busy = true
	for name, c := range map[string]struct {
		rule AHM
		arms []Arm
		to   Radius
		want []Move
	}{
		"off":                          {AHMOff, arms(0, 0.2), 1, nil},
		"idle leaves busy heads":       {AHMIdle, busy, 0.6, []Move{{2, 0.5}}},
		"a short seek moves none":      {AHMLongSeek, arms(0.2, 0.9), 0.6, nil},
		"a long seek moves all":        {AHMLongSeek, arms(0.1, 0.9, 0.5, 0.4), 0.7, []Move{{1, 0.5}, {3, 0.5}}},
		"rule A: farthest within seek": {AHMSingleHead, arms(0.5, 0.6, 0.3, 0.95), 0.8, []Move{{2, 0.5}}},
		"rule A: none within seek":     {AHMSingleHead, arms(0.5, 0.95), 0.8, nil},
		"rule B: farthest of all":      {AHMSingleHead, arms(0.1, 0.6, 1), 0.7, []Move{{2, 0.5}}},
		"rule B needs a long seek":     {AHMSingleHead, arms(0.4, 0.6, 1), 0.7, nil},
		"jockey inwards":               {AHMJockey, arms(0, 0), 0.25, []Move{{1, 0.75}}},
		"jockey outwards":              {AHMJockey, arms(0, 1), 0.75, []Move{{1, 0.25}}},
	} {
		if got := c.rule.Moves(nil, c.arms, 0, c.to); !slices.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}

package bench

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"nearhead/device"
)

// Report is a set of results under one workload, or what a probe found.
type Report struct {
	// Workload describes what was run, in a line.
	Workload string `json:"workload"`
	// OpenLoop means that the arrivals set the throughput, so only latency compares.
	OpenLoop bool    `json:"open_loop"`
	Results  []Entry `json:"results,omitempty"`
	Probe    *Probe  `json:"probe,omitempty"`
	// Warnings say why the figures may mislead, and Notes how they were taken.
	Warnings []string `json:"warnings,omitempty"`
	Notes    []string `json:"notes,omitempty"`
}

// Entry is a result and what it was measured on.
type Entry struct {
	Target string `json:"target"`
	// Kind is "emulated", "loop", "file" or "device". An array has the kinds of its
	// members, joined by "+".
	Kind string `json:"kind"`
	Size int64  `json:"size_bytes"`

	// These are set for an array.
	Disks    int    `json:"disks,omitempty"`
	Layout   string `json:"layout,omitempty"`
	Copies   int    `json:"copies,omitempty"`
	Replicas int    `json:"replicas,omitempty"`
	Policy   string `json:"policy,omitempty"`
	AHM      string `json:"ahm,omitempty"`
	// Baseline marks an imitation of Linux md.
	Baseline bool `json:"baseline,omitempty"`

	Result
	Heads []Head `json:"-"`
}

// Head is where one head was at a series of times. A position is a share of the
// bytes that the head serves.
type Head struct {
	Name      string
	Times     []time.Duration
	Positions []float64
}

// Probe is the measured profile of a drive.
type Probe struct {
	Target  string         `json:"target"`
	Kind    string         `json:"kind"`
	Profile device.Profile `json:"profile"`
}

// MarshalJSON repeats the fields of a sole result at the top level.
func (r Report) MarshalJSON() ([]byte, error) {
	type plain Report
	out := struct {
		*Entry
		plain
	}{plain: plain(r)}
	if len(r.Results) == 1 {
		out.Entry = &r.Results[0]
	}
	return json.Marshal(out)
}

// Gain is how many times better a is than b: in IOPS, or in mean latency in an open loop.
func (r Report) Gain(a, b Entry) float64 {
	if r.OpenLoop {
		return float64(max(b.Mean, 1)) / float64(max(a.Mean, 1))
	}
	return a.IOPS / b.IOPS
}

// versusMD compares e with the best baseline, and is empty where there is none.
func (r Report) versusMD(e Entry) string {
	var gains []float64
	for _, md := range r.Results {
		if md.Baseline {
			gains = append(gains, r.Gain(e, md))
		}
	}
	if gains == nil {
		return ""
	}
	return fmt.Sprintf("%.2f×", slices.Min(gains))
}

// kinds lists the kinds of target in the report.
func (r Report) kinds() string {
	if r.Probe != nil {
		return r.Probe.Kind
	}
	var kinds []string
	for _, e := range r.Results {
		if !slices.Contains(kinds, e.Kind) {
			kinds = append(kinds, e.Kind)
		}
	}
	return strings.Join(kinds, ", ")
}

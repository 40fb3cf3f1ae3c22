package bench

import "time"

// Result is what a run measured.
type Result struct {
	Requests int64         `json:"requests"`
	Elapsed  time.Duration `json:"elapsed_ns"`
	IOPS     float64       `json:"iops"`
	// Bandwidth is in bytes per second.
	Bandwidth float64 `json:"bytes_per_second"`

	// The latency of reads and writes together.
	Mean time.Duration `json:"mean_ns"`
	P50  time.Duration `json:"p50_ns"`
	P99  time.Duration `json:"p99_ns"`
	P999 time.Duration `json:"p999_ns"`
	Max  time.Duration `json:"max_ns"`

	Reads     int64         `json:"reads"`
	Writes    int64         `json:"writes"`
	ReadMean  time.Duration `json:"read_mean_ns"`
	WriteMean time.Duration `json:"write_mean_ns"`

	// Saturated means that an open loop's arrivals outran the target, so latency
	// includes a queue that grows with the length of the run.
	Saturated bool `json:"saturated"`

	Confidence Confidence `json:"ci95"`

	curve []quantile // the latency distribution, for charts
}

// Confidence has a 95% interval for each figure of a Result, in the same unit.
// An interval is nil where the run was too short to give one.
type Confidence struct {
	IOPS      *Interval `json:"iops"`
	Bandwidth *Interval `json:"bytes_per_second"`
	Mean      *Interval `json:"mean_ns"`
	P50       *Interval `json:"p50_ns"`
	P99       *Interval `json:"p99_ns"`
	P999      *Interval `json:"p999_ns"`
}

// Interval is a range of values.
type Interval struct {
	Low  float64 `json:"low"`
	High float64 `json:"high"`
}

type quantile struct {
	share   float64
	latency time.Duration
}

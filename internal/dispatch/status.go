package dispatch

// DiskStatus is what is known about a disk's timing. Its JSON form is part of
// the output of `nearhead status`.
type DiskStatus struct {
	// Timing is "uncalibrated", "calibrating", "rotation" (angles are predicted) or
	// "seek-distance" (the timing shows no rotation, or predictions are poor).
	Timing string  `json:"timing"`
	RPM    float64 `json:"rpm"`
	// Mapped is the share of the ranges in use that has an angle map.
	Mapped float64      `json:"mapped"`
	Heads  []HeadStatus `json:"heads"`
	Reads  uint64       `json:"reads"`
	Writes uint64       `json:"writes"`
	Queued int          `json:"queued"`
}

// HeadStatus describes one actuator.
type HeadStatus struct {
	// Position is 0 at the first byte that the head serves and 1 at the last.
	Position float64 `json:"position"`
	// PredictionError is the recent mean error of predicted angles, in turns.
	PredictionError float64 `json:"prediction_error"`
	// Predictions counts reads whose finish was predicted, and Hits those that came true.
	Predictions uint64 `json:"predictions"`
	Hits        uint64 `json:"hits"`
	AHMReads    uint64 `json:"ahm_reads"`
	AHMSkipped  uint64 `json:"ahm_skipped"`
}

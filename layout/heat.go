package layout

// Heat is the recent use of an extent, as decayed counts of requests.
type Heat struct{ Reads, Writes float64 }

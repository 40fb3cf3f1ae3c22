package array

// SkipIntent has the array take every extent for one that is marked dirty on the disks
// already, so that it writes data without first writing its intent.
func SkipIntent(a *Array) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for x := range a.extents() {
		x.Dirty = true
	}
}

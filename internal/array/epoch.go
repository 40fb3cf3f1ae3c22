package array

// epochState tracks the epoch that invariant 5 asks for. meta.Lineage has the protocol.
type epochState struct {
	proposal change // that stored the next epoch's proposal
	// open is set from the beginning of an epoch until the members change or the
	// array comes to rest.
	open bool
	// missed is set from when a member leaves until an epoch begins without it.
	missed bool
}

// startRun follows every change to the set of active members.
func (a *Array) startRun() {
	a.state.StartRun(a.opts.newRun())
	a.commits.gate = a.touch()
	a.epoch.proposal, a.epoch.open = a.commits.gate, false
	a.roster++
	a.changed.Broadcast()
}

// advanceEpoch begins the next epoch if every member has its proposal.
func (a *Array) advanceEpoch() bool {
	if a.commits.durable < a.epoch.proposal {
		return false
	}
	a.state.Advance()
	a.commits.gate = a.touch()
	a.epoch.proposal = a.commits.gate
	return true
}

// awaitGates returns once an epoch is open and all that writing the parts depends on
// is durable. The caller must act on that before it next waits.
func (a *Array) awaitGates(parts []part) error {
	for {
		if !a.epoch.open && a.advanceEpoch() {
			a.epoch.open, a.epoch.missed = true, false
			a.noteWrite()
		}
		need := a.commits.gate
		for _, p := range parts {
			need = max(need, p.x.gate)
		}
		if a.epoch.open && a.commits.durable >= need {
			return nil
		}
		if err := a.awaitChange(need); err != nil {
			return err
		}
	}
}

// closeEpoch commits, and marks the end of writing. An image of a member that was taken
// during the epoch knows of the next as a proposal, so it takes two steps to leave it behind.
func (a *Array) closeEpoch() error {
	if !a.epoch.open || !a.advanceEpoch() {
		return a.commit()
	}
	a.epoch.open = false
	roster := a.roster
	if err := a.commit(); err != nil || a.roster != roster || a.epoch.open {
		return err
	}
	a.advanceEpoch()
	return a.commit()
}

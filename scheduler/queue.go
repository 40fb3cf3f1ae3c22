package scheduler

import "time"

// Patience is how long a queued request can be passed over. After that, requests go
// oldest first.
const Patience = 250 * time.Millisecond

// Priority orders a head's queue, the least first, given the access time of a
// request's nearest replica and how long it has waited. This is Yu et al.'s RSATF with
// ageing, which trims the tail of the latencies before Patience has to.
func Priority(access, waited time.Duration) time.Duration {
	const ageing = 100
	if waited > Patience {
		return -waited
	}
	return access - waited/ageing
}

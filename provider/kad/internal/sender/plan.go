package sender

import (
	"context"
	"time"

	"herald/provider/kad/internal/peermap"
)

// advance starts the sessions that the map calls for. While there are gaps,
// probed is closed when any batch send's probe gets further.
//
// Placing costs far more than starting a session, so the last placement is worked
// off first. Only a new one can end the batch send.
func (e *batchSend) advance(ctx context.Context, woken bool) (finished bool, probed <-chan struct{}, err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.fatal != nil {
		return false, nil, e.fatal
	}
	if !e.accepted && e.refusals > refusalsPerReplica*e.config.Replication {
		return false, nil, e.refused()
	}
	at := now()
	usable := func(s *peermap.Server) bool {
		v := e.visits[s]
		out := v != nil && v.failed && v.revivals == s.Revivals
		if e.values {
			return !out && !e.servers.Unreachable(s, at)
		}
		return !out && !e.servers.BackingOff(s, at)
	}
	hedge := e.pace.hedge(e.Urgent)
	overdue := func(s *peermap.Server) bool {
		return !s.WaitingSince.IsZero() && (!s.Healthy() || at.Sub(s.WaitingSince) >= hedge)
	}
	for s := range e.active {
		if v := e.visits[s]; v.overdue != overdue(s) {
			v.overdue, e.outdated = !v.overdue, true
		}
	}
	e.outdated = e.outdated || woken && e.exploring

	e.dispatch(ctx, usable)
	idle := e.running == 0 || e.Urgent && woken
	if e.running < e.config.ConnsPerBatch && e.outdated || idle {
		if e.place(ctx, at, usable, overdue) {
			return true, nil, nil
		}
	}
	if e.exploring && e.running < e.config.ConnsPerBatch {
		probed = e.probedSince
	}
	return false, probed, nil
}

// place lists what each server lacks, and explores the gaps. It reports whether
// there is nothing left to do.
func (e *batchSend) place(ctx context.Context, at time.Time, usable, overdue peermap.Filter) bool {
	// Reports that were fresh at the start stay so, or a long batch send would never end.
	if at.Before(e.began) {
		e.began = at
	}
	since := e.began.Add(-e.servers.Freshness)
	anyOverdue := false
	prompt := func(s *peermap.Server) bool {
		if !usable(s) {
			return false
		}
		anyOverdue = anyOverdue || overdue(s)
		return !overdue(s)
	}
	e.outdated, e.assignments, e.probedSince = false, e.assignments[:0], e.probed.Next()

	// While servers are overdue there are two placements: without them, which
	// gets every key its copies now, and with them, which is the right one if
	// they answer after all.
	placement := e.servers.Place(e.Keys, prompt, since)
	gaps, finished := placement.Gaps, e.pack(placement)
	k := e.config.Replication
	if enough := finished && e.Urgent && e.servers.Count(prompt, k) == k; anyOverdue && !enough {
		placement = e.servers.Place(e.Keys, usable, since)
		gaps, finished = append(gaps, placement.Gaps...), e.pack(placement)
	}
	if finished {
		return true
	}
	e.exploring = len(gaps) > 0
	for _, gap := range gaps {
		e.explore(ctx, e.probeFor(gap, since), usable, prompt)
	}
	e.dispatch(ctx, usable)
	return false
}

// assignment is what a server lacked at the last placement.
type assignment struct {
	server *peermap.Server
	keys   peermap.Spans
}

// pack reports whether the placement is complete and fulfilled.
func (e *batchSend) pack(placement peermap.Placement) bool {
	fulfilled := len(placement.Gaps) == 0
	for _, s := range placement.Servers {
		v := e.visitOf(s)
		v.due = true
		if lacking := placement.Shares[s].Without(v.done); len(lacking) > 0 {
			e.assignments = append(e.assignments, assignment{s, lacking})
			fulfilled = false
		}
	}
	return fulfilled
}

// dispatch starts a session for each assignment whose server is free.
func (e *batchSend) dispatch(ctx context.Context, usable peermap.Filter) {
	waiting := e.assignments[:0]
	for _, p := range e.assignments {
		v := e.visits[p.server]
		if v.busy || e.running == e.config.ConnsPerBatch {
			waiting = append(waiting, p)
		} else if !usable(p.server) {
			e.outdated = true
		} else if lacking := p.keys.Without(v.done); len(lacking) > 0 {
			v.busy = e.start(ctx, p.server, &session{keys: lacking}, func(error) { v.busy = false })
		}
	}
	e.assignments = waiting
}

package sender

import (
	"context"
	"slices"
	"time"

	"herald/provider/internal/keyspace"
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
		return false, nil, e.noneTook()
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
	if !e.Urgent && e.Patience == 0 { // a few more records are worth the time saved
		hedge = max(e.pace.floor/3, e.pace.hedge(true))
	}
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
	if !e.full() && e.outdated || idle {
		if e.place(ctx, at, usable, overdue) {
			return true, nil, nil
		}
	}
	if e.settled() {
		e.settle()
	}
	if e.exploring && !e.full() {
		probed = e.probedSince
	}
	return false, probed, nil
}

// settled reports whether every server has its keys, stand-ins included, but for
// those that are overdue. The batch then needs no connection again.
func (e *batchSend) settled() bool {
	for s := range e.active {
		if !e.visits[s].overdue {
			return false
		}
	}
	return !e.exploring && !e.outdated && !slices.ContainsFunc(e.lacking, func(s *peermap.Server) bool { return !e.visits[s].overdue })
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
	for _, s := range e.lacking {
		e.visits[s].lacking = nil
	}
	e.outdated, e.lacking, e.probedSince = false, e.lacking[:0], e.probed.Next()

	// While servers are overdue there are two placements: without them, which
	// gets every key its copies now, and with them, which is the right one if
	// they answer after all.
	gaps := e.assign(prompt, since)
	k := e.config.Replication
	if enough := len(gaps)+len(e.lacking) == 0 && e.Urgent && e.servers.Count(prompt, k) == k; anyOverdue && !enough {
		// Only this one has to be fulfilled, so stand-ins hold up no end.
		standIns, standInGaps := e.lacking, gaps
		e.lacking = nil
		if gaps = e.assign(usable, since); len(gaps)+len(e.lacking) > 0 {
			e.lacking, gaps = append(e.lacking, standIns...), append(standInGaps, gaps...)
		}
	}
	if len(gaps)+len(e.lacking) == 0 && !e.outdated {
		return true
	}
	e.exploring = len(gaps) > 0
	for _, gap := range gaps {
		e.explore(ctx, e.probeFor(gap, since), usable, prompt)
	}
	e.dispatch(ctx, usable)
	return false
}

// assign lists what each server lacks of a placement, and returns the gaps in it.
// A server that refuses a key or cannot show that it holds it keeps its place, and
// the next closest gets the key too.
func (e *batchSend) assign(usable peermap.Filter, since time.Time) (gaps []keyspace.Prefix) {
	place := func(keys peermap.Spans, usable peermap.Filter) []*peermap.Server {
		placement := e.servers.Place(e.gatherKeys(nil, keys), usable, since)
		for _, s := range placement.Servers {
			v := e.visitOf(s)
			v.due = true
			if lacking := e.needed(s, keys.Select(placement.Shares[s]).Without(v.done)); len(lacking) > 0 {
				v.lacking, e.lacking = v.lacking.Union(lacking), append(e.lacking, s)
			}
		}
		gaps = append(gaps, placement.Gaps...)
		return placement.Servers
	}
	all := peermap.Spans{{From: 0, To: len(e.Keys)}}
	chosen := place(all, usable)
	if e.announces && slices.ContainsFunc(chosen, func(s *peermap.Server) bool { return s.Traits.Opaque() }) {
		relied := e.reliedOn()
		place(all, func(s *peermap.Server) bool { return relied(s) && usable(s) })
	}
	if e.anyRefused {
		place(e.needStandIns(), func(s *peermap.Server) bool {
			return (e.visits[s] == nil || len(e.visits[s].refused) == 0) && usable(s)
		})
	}
	return gaps
}

// gatherKeys returns the keys of the spans, copied into buffer if they are apart.
func (e *batchSend) gatherKeys(buffer []keyspace.Key, spans peermap.Spans) []keyspace.Key {
	if len(spans) == 1 {
		return e.Keys[spans[0].From:spans[0].To]
	}
	buffer = slices.Grow(buffer[:0], spans.Len())
	for _, span := range spans {
		buffer = append(buffer, e.Keys[span.From:span.To]...)
	}
	return buffer
}

// dispatch starts a session with each server that lacks keys and is free.
func (e *batchSend) dispatch(ctx context.Context, usable peermap.Filter) {
	e.lacking = slices.DeleteFunc(e.lacking, func(s *peermap.Server) bool {
		v := e.visits[s]
		// One record may be all that it needs, so other batches wait to see.
		first := e.Readdress && mayKeepAddrsPerPeer(s)
		if len(v.lacking) > 0 && (v.busy || e.full() || first && s.Readdressing) {
			return false
		}
		lacking := v.lacking
		v.lacking = nil
		if !usable(s) {
			e.outdated = true
		} else if lacking = e.needed(s, lacking.Without(v.done)); len(lacking) > 0 {
			s.Readdressing = s.Readdressing || first
			v.busy = e.start(ctx, s, &session{keys: lacking}, func(error) { v.busy, s.Readdressing = false, s.Readdressing && !first })
		}
		return true
	})
}

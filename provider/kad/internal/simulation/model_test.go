package simulation_test

import (
	"context"
	"errors"
	"slices"
	"testing/synctest"
	"time"

	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"herald/provider"
)

const (
	// recovery is how long after trouble, or after its coming, a key must be held.
	recovery = interval + interval/4
	// inFlight is how long a delivery may go on with a key that has left the index.
	inFlight = 30 * time.Second
)

// doubt is a block that has left a strategy, which only a walk can show the provider.
type doubt struct {
	since time.Time
	// ends is zero until then.
	ends time.Time
}

// fail is called with the lock held.
func (w *world) fail(rule int, p *place, b *block, what string) {
	if !w.t.Failed() {
		w.note("FAILED")
		w.t.Errorf("rule %d: %s at %s %s", rule, b, p.name, what)
	}
}

func (w *world) views() []*place { return append([]*place{w.standard}, w.places...) }

// uncovering makes a change, and doubts the blocks that it takes out of a strategy.
func (w *world) uncovering(change func()) {
	covered := map[*place][]*block{}
	for _, p := range w.views() {
		for _, b := range w.blocks {
			if b.coveredBy(p.strategy) {
				covered[p] = append(covered[p], b)
			}
		}
	}
	change()
	for p, blocks := range covered {
		for _, b := range blocks {
			if !b.coveredBy(p.strategy) {
				p.doubts[b] = &doubt{since: time.Now()}
			}
		}
	}
}

// noteWalk ends the doubts that a walk has settled: all if it was whole, and
// else those about blocks that are gone.
func (w *world) noteWalk(began time.Time, whole bool) {
	for _, p := range w.views() {
		for b, d := range p.doubts {
			known := !b.file.stored || whole && p.strategy != "all"
			if known && d.ends.IsZero() && d.since.Before(began) && b.changed.Before(began) && !w.diskFault && w.disturbed.Before(began.Add(time.Nanosecond)) {
				d.ends = time.Now().Add(inFlight)
			}
		}
	}
}

// noteRestart reopens the doubts whose removal may not have reached the disk.
func (w *world) noteRestart(crash bool) {
	for _, p := range w.views() {
		for _, d := range p.doubts {
			if crash || time.Now().Before(d.ends) {
				d.ends = time.Time{}
			}
		}
	}
}

// noteStrategy allows no doubt after a change of strategy. A destination that
// was away may start again from what the default strategy has.
func (w *world) noteStrategy(p *place, strategy string) {
	if p.strategy != strategy {
		clear(p.doubts)
	}
	if p.strategy = strategy; strategy == w.standard.strategy {
		for b, d := range w.standard.doubts {
			if own := p.doubts[b]; own == nil || d.ends.IsZero() {
				p.doubts[b] = new(*d)
			}
		}
	}
}

// checkSent is the first half of rule 2: nothing goes out that is not covered or asked for.
func (w *world) checkSent(p *place, b *block) {
	d := p.doubts[b]
	if !b.coveredBy(p.strategy) && !p.asked[b] && (d == nil || !d.ends.IsZero() && time.Now().After(d.ends) && w.disturbed.Before(d.ends.Add(-inFlight))) {
		w.fail(2, p, b, "was sent, though the strategy does not cover it")
	}
}

// checkWithdrawn is part of rule 3: a key is removed only once it is known to be gone.
func (w *world) checkWithdrawn(p *place, b *block) {
	if b.coveredBy(p.strategy) && time.Since(b.changed) > recovery && !b.file.broken && time.Since(w.disturbed) >= recovery {
		w.fail(3, p, b, "was withdrawn, though the strategy covers it")
	}
}

// check holds the provider's word against what the servers have.
func (w *world) check() {
	var blocks []*block
	var keys []multihash.Multihash
	w.locked(func() {
		for _, f := range w.files {
			for _, b := range f.blocks {
				blocks, keys = append(blocks, b), append(keys, b.key)
			}
		}
	})
	statuses, err := w.node.Status(w.t.Context(), keys)
	if w.requireUnlessFaulty(err); err == nil {
		reports, setAside := w.node.Reports(), w.node.SetAside()
		w.locked(func() {
			for i, p := range w.present() {
				named := slices.ContainsFunc(setAside, func(s provider.SetAside) bool { return s.Destination == p.name })
				for j, b := range blocks {
					w.checkKey(p, b, statuses[j][i], reports[i], named)
				}
			}
		})
	}
	if w.t.Failed() {
		w.t.FailNow()
	}
}

func (w *world) checkKey(p *place, b *block, status provider.KeyStatus, report provider.Report, named bool) {
	expires, reachable := p.holds(b)
	left := expires.Sub(w.trueTime())
	if status.State == provider.StateProvided && (!reachable || !b.file.stored) {
		w.fail(1, p, b, "is said to be provided, and is not")
	}
	if status.State == provider.StateRefused && !named {
		w.fail(3, p, b, "is set aside, and not named")
	}
	if !b.coveredBy(p.strategy) || b.file.broken || status.State == provider.StateRefused && (p.choosy || time.Since(p.disturbed) < 2*recovery) {
		return
	}
	calm := !p.down && !w.diskFault && !slices.ContainsFunc([]time.Time{w.disturbed, p.disturbed, b.changed}, func(t time.Time) bool {
		return time.Since(t) < recovery
	})
	// Every job on a DHT waits for its slow server, which few workers cannot make up for.
	short := report.Behind != "" && len(p.servers) > 1 && slices.ContainsFunc(p.servers, func(s *server) bool { return s.slow })
	switch {
	case calm && left <= 0 && !short && !p.refuses(b):
		w.fail(4, p, b, "has no record, though nothing has been in its way for an interval")
	case !p.mirror && time.Since(b.changed) > time.Second && !status.Last.IsZero() && !status.Next.IsZero() && left < interval/8 && report.Behind == "" && report.Problem == "" && status.State != provider.StateRefused:
		w.fail(4, p, b, "is about to lapse, and the operator is not told")
	}
}

// settle ends the outages, but not the refusals or the unreadable files. Then
// everything else has to be announced, and all that is set aside named.
func (w *world) settle() {
	w.setDisk(false)
	w.locked(func() {
		for _, p := range w.places {
			p.down, p.disturbed = false, time.Now()
			for _, s := range p.servers {
				s.slow = false
			}
		}
		w.note("settle")
	})
	time.Sleep(recovery + time.Second)
	synctest.Wait()
	w.check()

	ctx, cancel := context.WithTimeout(w.t.Context(), recovery)
	defer cancel()
	err := w.node.Wait(ctx, nil, nil)
	if _, refused := errors.AsType[*provider.RefusedError](err); !refused && !w.cannotTell() {
		require.NoError(w.t, err)
	}
	setAside := w.node.SetAside()
	w.locked(func() {
		for _, p := range w.present() {
			for _, b := range w.blocks {
				w.checkSettled(p, b, err, setAside)
			}
		}
	})
}

// cannotTell is true if a destination takes no key at all, which looks like an outage.
func (w *world) cannotTell() bool {
	return slices.ContainsFunc(w.present(), func(p *place) bool {
		for _, b := range w.blocks {
			if b.coveredBy(p.strategy) && !b.odd && !b.file.broken {
				return false
			}
		}
		return p.choosy
	})
}

func (w *world) checkSettled(p *place, b *block, waited error, setAside []provider.SetAside) {
	expires, reachable := p.holds(b)
	_, refused := errors.AsType[*provider.RefusedError](waited)
	switch covered := b.coveredBy(p.strategy); {
	case b.file.broken && b.file.stored:
		if !slices.ContainsFunc(setAside, func(s provider.SetAside) bool { return s.Subject == b.file.blocks[0].String() }) {
			w.fail(3, p, b, "cannot be read, and is not named")
		}
	case covered && !reachable && (waited == nil || refused && !p.refuses(b)):
		w.fail(1, p, b, "cannot be found, though the wait has ended")
	case p.mirror && !expires.IsZero() && !b.file.stored:
		w.fail(3, p, b, "is still listed, though it is gone")
	}
}

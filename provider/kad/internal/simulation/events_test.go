package simulation_test

import (
	"cmp"
	"slices"
	"time"

	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"
)

// draw makes one thing happen.
func (w *world) draw() {
	pick(w, []func(){
		w.add, w.add, w.pin, w.unpin, w.unpin, w.collect, w.ask, w.breakFile,
		w.move, w.move, w.outage, w.outage, w.refusals, w.refusals, w.ailServer, w.changeTerms,
		w.jumpClock, w.failDisk, w.restart, w.restart, w.restart, w.rush,
	})()
}

// pause lets a moment pass, or a good part of a cycle.
func (w *world) pause() {
	longest := pick(w, []time.Duration{50 * time.Millisecond, time.Second, time.Second, 10 * time.Second, 10 * time.Second, interval / 2})
	time.Sleep(time.Duration(w.random.Int64N(int64(longest))))
}

func (w *world) add() {
	var f *file
	w.locked(func() {
		f = w.newFile(1+w.random.IntN(4), w.random.IntN(2) == 0)
		w.note("add %v, pinned: %t", f.blocks, f.pinned)
	})
	w.offer(f)
}

func (w *world) pin() {
	var f *file
	w.locked(func() {
		f = pick(w, w.files)
		f.stored, f.pinned = true, true
		w.note("pin %v", f.blocks)
	})
	w.offer(f)
}

func (w *world) unpin() {
	w.locked(func() {
		f := pick(w, w.files)
		w.uncovering(func() { f.pinned = false })
		w.note("unpin %v", f.blocks)
	})
	w.node.ContentRemoved()
}

func (w *world) collect() {
	w.locked(func() {
		w.uncovering(func() {
			for _, f := range w.files {
				f.stored = f.pinned
			}
		})
		w.note("collect garbage")
	})
	w.node.ContentRemoved()
}

func (w *world) ask() {
	var b *block
	to := []*place{pick(w, w.present())}
	if w.random.IntN(2) == 0 {
		to = w.places
	}
	w.locked(func() {
		if b = pick(w, pick(w, w.files).blocks); !b.file.stored {
			to = nil
		}
		for _, p := range to {
			p.asked[b], b.changed = true, time.Now()
			w.note("ask for %s at %s", b, p.name)
		}
	})
	if len(to) == 1 {
		w.requireUnlessFaulty(w.node.ProvideOnceTo(to[0].name, b.key))
	} else if len(to) > 1 {
		w.requireUnlessFaulty(w.node.ProvideOnce(b.key))
	}
}

func (w *world) breakFile() {
	w.locked(func() {
		f := pick(w, w.files[:4])
		f.broken, w.disturbed = !f.broken, time.Now()
		w.note("%v unreadable: %t", f.blocks, f.broken)
	})
}

func (w *world) move() {
	w.locked(func() {
		w.address = (w.address + 1 + w.random.IntN(2)) % 3
		w.note("address %d", w.address)
	})
	w.node.Reports() // an address that comes and goes unseen cannot be followed
}

func (w *world) outage() {
	w.locked(func() {
		p := pick(w, w.present())
		p.down, p.disturbed = !p.down, time.Now()
		w.note("%s down: %t", p.name, p.down)
	})
}

func (w *world) refusals() {
	w.locked(func() {
		if p := pick(w, w.present()); !p.mirror {
			p.choosy, p.disturbed = !p.choosy, time.Now()
			w.note("%s refuses odd blocks: %t", p.name, p.choosy)
		}
	})
}

// ailServer makes one server of a destination slow or dead, and all others well.
func (w *world) ailServer() {
	w.locked(func() {
		p := pick(w, w.present())
		for _, s := range p.servers {
			s.slow, s.dead = false, false
		}
		s, ailment := pick(w, p.servers), w.random.IntN(3)
		s.slow, s.dead = ailment == 0, ailment == 1 && len(p.servers) > 1
		w.note("%s slow: %t, dead: %t", string(s.id), s.slow, s.dead)
	})
}

// changeTerms has a router keep records for another time, or an indexer forget the node.
func (w *world) changeTerms() {
	w.locked(func() {
		switch p := pick(w, w.present()); {
		case p.mirror:
			clear(p.servers[0].records)
			p.lostAt, p.disturbed = time.Now(), time.Now()
			w.note("%s forgets the node", p.name)
		case len(p.servers) == 1:
			p.ttl, p.disturbed = pick(w, []time.Duration{lifetime * 2 / 3, lifetime, 3 * lifetime}), time.Now()
			w.note("%s keeps records for %s", p.name, p.ttl)
		}
	})
}

func (w *world) jumpClock() {
	if w.diskFault { // a jump that cannot be stored is lost in a restart
		return
	}
	w.locked(func() {
		jump := pick(w, []time.Duration{20 * time.Second, interval, lifetime, 1000 * time.Hour})
		switch w.disturbed = time.Now(); w.random.IntN(3) {
		case 0:
			w.skew -= jump
			w.note("clock set back by %s", jump)
		case 1:
			w.skew += jump
			w.note("clock set forward by %s", jump)
		default:
			w.skew, w.slept = w.skew+jump, w.slept+jump
			w.note("suspend for %s", jump)
		}
	})
	w.node.Reports()
	time.Sleep(4 * time.Second)
}

func (w *world) failDisk() { w.setDisk(!w.diskFault) }

func (w *world) setDisk(faulty bool) {
	w.locked(func() {
		if faulty == w.diskFault {
			return
		}
		full := w.random.IntN(2) == 0
		w.disk.SetFull(faulty && full)
		w.disk.SetUnreadable(faulty && !full)
		w.diskFault, w.disturbed = faulty, time.Now()
		w.note("disk full: %t, unreadable: %t", faulty && full, faulty && !full)
	})
}

// restart stops or crashes the node, changes things while it is down, and starts it.
func (w *world) restart() {
	crash := w.random.IntN(2) == 0
	if w.diskFault { // what a faulty disk could not store is not known after a restart
		w.setDisk(false)
		time.Sleep(4 * time.Second)
	}
	disk := w.disk
	if crash {
		disk = disk.PowerCut(w.random.Float64())
	}
	w.stop()
	w.disk = disk
	w.locked(func() {
		w.note("stop, crash: %t", crash)
		w.reconfigure()
		w.noteRestart(crash)
	})
	time.Sleep(pick(w, []time.Duration{0, time.Second, interval, 2 * lifetime}))
	w.open()
	if w.random.IntN(4) == 0 {
		w.adopt()
	}
	w.run()
}

func (w *world) reconfigure() {
	switch p := pick(w, w.places); w.random.IntN(6) {
	case 0, 1:
		w.standard.wanted = pick(w, strategies)
	case 2:
		p.wanted = pick(w, append([]string{""}, strategies...))
	case 3:
		p.present = !p.present || len(w.present()) == 1
	case 4:
		w.address = w.random.IntN(3)
		w.note("address %d", w.address)
	default:
		f := pick(w, w.files)
		w.uncovering(func() { f.pinned = false })
		w.note("unpin %v", f.blocks)
	}
}

// applyStrategies puts the configured strategies in force. The caller holds mu.
func (w *world) applyStrategies() {
	for _, p := range slices.Concat([]*place{w.standard}, w.places) {
		strategy := w.standard.wanted
		if p.present {
			strategy = cmp.Or(p.wanted, strategy)
			w.note("start %s with strategy %s", p.name, strategy)
		}
		w.noteStrategy(p, strategy)
	}
	w.disturbed = time.Now()
}

// adopt takes over a file that another provider has just announced.
func (w *world) adopt() {
	var keys []multihash.Multihash
	w.locked(func() {
		for _, b := range w.newFile(4, true).blocks {
			if !b.coveredBy(w.standard.strategy) {
				continue
			}
			keys = append(keys, b.key)
			for _, p := range w.present() {
				if !p.mirror && p.strategy == w.standard.strategy {
					p.servers[0].records[b] = record{w.trueTime().Add(lifetime), -1}
				}
			}
		}
		w.note("adopt %s", keys)
	})
	require.NoError(w.t, w.node.Adopt(w.t.Context(), keys...))
}

// rush keeps a slow router's workers busy with new keys, after a suspend has made
// all the old ones overdue. It is rare, since it is long.
func (w *world) rush() {
	p := pick(w, w.present())
	if len(p.servers) > 1 || p.mirror || p.down || p.choosy || w.diskFault || len(w.files) > 30 || w.random.IntN(2) == 0 {
		return
	}
	w.locked(func() {
		w.busy, p.servers[0].slow = true, true
		w.note("rush at %s", p.name)
	})
	time.Sleep(2 * slowRequest)
	w.locked(func() { w.skew, w.slept, w.disturbed = w.skew+lifetime, w.slept+lifetime, time.Now() })
	time.Sleep(recovery + time.Second)
	w.check()
	w.locked(func() { w.busy = false })
}

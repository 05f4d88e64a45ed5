package index

import (
	"context"
	"hash/maphash"
	"slices"
)

// digestRanges take 2 MiB, and leave some 400 of 100 million keys to look up for each that has changed.
const digestRanges = 1 << 18

// digests show which ranges of keys are the same in a stream and in the index,
// with no look-up. Each is a sum of hashes, so the order of the keys is free: the
// stream's are added and the index's taken away. A key that the stream repeats
// makes its range differ, which costs only time.
type digests struct {
	audience Audience
	seed     maphash.Seed
	sums     []uint64
	// compared is set once the stream has been summed up.
	compared bool
}

func (d *digests) add(key []byte, times int64) {
	hash := maphash.Bytes(d.seed, key)
	d.sums[hash%digestRanges] += uint64(times) * hash
}

// same reports whether the key's range is known not to have changed.
func (d *digests) same(key []byte) bool {
	return d != nil && d.compared && d.sums[maphash.Bytes(d.seed, key)%digestRanges] == 0
}

// Summarize has the keys of one strategy summed up instead of looked up, if the
// index is large enough for that to pay. It comes before the first Add.
func (w *Walk) Summarize(ctx context.Context, strategy int) error {
	x := w.index
	summary := x.Summary()
	if w.live <= int64(maxHeldBatches*w.batchSize) || summary.Changed != 0 || summary.Rebuilding {
		return nil
	}
	d := &digests{audience: x.audiences[strategy], seed: maphash.MakeSeed(), sums: make([]uint64, digestRanges)}
	// The runs of an open walk are not merged, so they need no snapshot.
	err := x.scan(ctx, w.runs, scope{}, func(found *located) error {
		if x.keptFor(&found.Entry, d.audience) {
			d.add(found.Hash, -1)
		} else if found.exceptions != "" && x.keptForAny(&found.Entry, d.audience) {
			d.add(found.Hash, -3) // which no stream makes up for
		}
		w.pacer.step(ctx)
		return nil
	})
	if err == nil {
		w.digests = d
	}
	return err
}

// Differs ends a summarized stream. If it returns true, the stream has to be
// given once more, and the keys of the ranges that differ are then looked up.
func (w *Walk) Differs() bool {
	if w.digests == nil || w.digests.compared {
		return false
	}
	w.digests.compared = true
	return slices.ContainsFunc(w.digests.sums, func(sum uint64) bool { return sum != 0 })
}

// toLookUp returns the part of a key's audience that the digests do not answer for.
func (d *digests) toLookUp(key []byte, audience, all Audience) Audience {
	switch {
	case d == nil || audience&d.audience == 0 || d.compared && !d.same(key):
		return audience
	case !d.compared:
		d.add(key, +1)
	}
	return audience & all &^ d.audience
}

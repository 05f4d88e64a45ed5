package provider_test

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"herald/internal/signal"
	"herald/provider"
)

// slowRouter takes a hundred keys a request, and two requests at a time.
type slowRouter struct {
	*recorder
	slots chan struct{}
}

func (s slowRouter) Deliver(ctx context.Context, batch provider.Batch) (receipt provider.Receipt, err error) {
	for keys := range slices.Chunk(batch.Keys, 100) {
		s.slots <- struct{}{}
		signal.Sleep(ctx, 400*time.Millisecond)
		<-s.slots
		if receipt, err = s.recorder.Deliver(ctx, provider.Batch{Keys: keys}); err != nil {
			break
		}
	}
	return receipt, err
}

func (r *recorder) setDown(down bool) {
	r.set(func() {
		if r.refuse = nil; down {
			r.refuse = func(provider.Batch) error { return errors.New("503") }
		}
	})
}

// firstSent is zero if nothing was sent since the last take.
func (r *recorder) firstSent() (at time.Time) {
	r.set(func() {
		if len(r.order) > 0 {
			at = r.sent[r.order[0]][0]
		}
	})
	return at
}

func TestNewKeysDoNotStarveOverdueOnes(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		const interval = 24 * time.Second
		r.config.Interval, r.strategy = interval, makeKeys(0, 1500)
		r.config.Destinations[0].Target = slowRouter{r.target, make(chan struct{}, 2)}
		old := slices.Clone(r.strategy)
		r.start()
		require.NoError(t, r.wait())
		r.target.setDown(true)
		time.Sleep(interval)
		r.target.setDown(false)
		r.target.take()
		for next := len(old); r.target.firstSent().IsZero() || time.Since(r.target.firstSent()) < interval; next += 10 {
			r.add(makeKeys(next, 10))
			time.Sleep(100 * time.Millisecond)
		}
		sent := r.target.take()
		require.Zero(t, len(slices.DeleteFunc(old, func(key multihash.Multihash) bool { return sent[string(key)] != nil })), "overdue keys that were not sent")
	})
}

func TestAllWorkersStartAtTheFirstReceiptAfterAnOutage(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		r.target.setDown(true)
		// Each of a few regions has several batches, so the job that finds the way open is a long one.
		r.config.Workers, r.target.perKey = provider.Workers{Max: 2}, 10*time.Millisecond
		for i := uint32(0); len(r.strategy) < 17_000; i++ {
			if key := binary.BigEndian.AppendUint32(nil, i); sha256.Sum256(key)[0]&0x7f == 0 {
				r.strategy = append(r.strategy, key)
			}
		}
		r.start()
		time.Sleep(5 * time.Minute)
		r.target.setDown(false)
		for r.target.firstSent().IsZero() {
			time.Sleep(10 * time.Millisecond)
		}
		time.Sleep(10 * time.Millisecond)
		require.Equal(t, 2, r.Reports()[0].Stats.Workers.Active)
	})
}

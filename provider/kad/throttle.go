package kad

import (
	"context"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"herald/internal/signal"
)

// throttle holds a rate. Ordinary callers pass a turnstile one at a time, so an
// urgent one never has more than one of them ahead.
type throttle struct {
	limiter   *rate.Limiter // nil for no limit
	turnstile signal.Mutex
	waited    atomic.Int64
}

// newThrottle allows a burst of a twentieth of the rate, and takes it off the
// rate, so that no second holds more than perSecond.
func newThrottle(perSecond float64) *throttle {
	t := &throttle{turnstile: signal.NewMutex()}
	if perSecond > 0 {
		burst := min(perSecond/20, 1<<30)
		t.limiter = rate.NewLimiter(rate.Limit(perSecond-burst), max(1, int(burst)))
	}
	return t
}

func (t *throttle) wait(ctx context.Context, amount int, urgent bool) error {
	if t.limiter == nil {
		return nil
	}
	began := time.Now()
	defer func() { t.waited.Add(int64(time.Since(began) / time.Millisecond)) }()
	if !urgent {
		if err := t.turnstile.LockContext(ctx); err != nil {
			return err
		}
		defer t.turnstile.Unlock()
	}
	for amount > 0 {
		step := min(amount, t.limiter.Burst())
		amount -= step
		reservation := t.limiter.ReserveN(time.Now(), step)
		if delay := reservation.Delay(); delay > 0 && !signal.Sleep(ctx, delay) {
			reservation.Cancel()
			return ctx.Err()
		}
	}
	return nil
}

const (
	// inFlightPerConnection and minInFlight bound the records that await receipts.
	// More would only sit in a queue, on the uplink, ahead of any root. At a
	// round trip of 150 ms the minimum carries 10 MB/s.
	inFlightPerConnection = 5 << 10
	minInFlight           = 1600 << 10
	// inFlightTime is how long a window counts, so that a slow server holds up no other.
	inFlightTime = 500 * time.Millisecond
)

// inFlight bounds the bytes that are written and not yet confirmed.
type inFlight struct{ room *semaphore.Weighted }

func newInFlight(connections int) inFlight {
	if connections == 0 {
		return inFlight{semaphore.NewWeighted(math.MaxInt64)}
	}
	return inFlight{semaphore.NewWeighted(max(minInFlight, int64(connections)*inFlightPerConnection))}
}

func (f inFlight) reserve(ctx context.Context, bytes int) (confirmed func(), err error) {
	if err := f.room.Acquire(ctx, int64(bytes)); err != nil {
		return nil, err
	}
	release := sync.OnceFunc(func() { f.room.Release(int64(bytes)) })
	overdue := time.AfterFunc(inFlightTime, release)
	return func() {
		overdue.Stop()
		release()
	}, nil
}

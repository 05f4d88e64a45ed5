package kad

import (
	"context"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"herald/provider/internal/signal"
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

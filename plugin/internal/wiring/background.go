package wiring

import (
	"context"
	"time"

	"go.uber.org/fx"

	"herald/internal/signal"
)

// runInBackground runs work from the node's start until it returns or the node stops.
func runInBackground(lifecycle fx.Lifecycle, work func(context.Context)) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	lifecycle.Append(fx.StartStopHook(
		func() {
			go func() {
				defer close(done)
				work(ctx)
			}()
		},
		func(stop context.Context) error {
			cancel()
			select {
			case <-done:
				return nil
			case <-stop.Done():
				return stop.Err()
			}
		},
	))
}

// retry repeats attempt, with back-off, until it succeeds or ctx ends.
func retry(ctx context.Context, what string, attempt func() error) {
	const longestPause = 10 * time.Minute
	for pause := time.Second; ; pause = min(2*pause, longestPause) {
		err := attempt()
		if err == nil || ctx.Err() != nil {
			return
		}
		log.Errorf("%s: %v; no key is lost, trying again in %s", what, err, pause)
		if !signal.Sleep(ctx, pause) {
			return
		}
	}
}

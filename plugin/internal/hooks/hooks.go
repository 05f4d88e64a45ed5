// Package hooks ties work to the start and stop of a node.
package hooks

import (
	"context"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/ipfs/kubo/core/shutdown"
	"go.uber.org/fx"

	"herald/internal/backoff"
	"herald/internal/signal"
)

var log = logging.Logger("herald")

// RunInBackground runs work from the node's start until it returns or the node stops.
func RunInBackground(lifecycle fx.Lifecycle, work func(context.Context)) {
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

// Retry repeats attempt, with back-off, until it succeeds or ctx ends.
func Retry(ctx context.Context, what string, attempt func() error) {
	policy := backoff.Policy{First: time.Second, Max: 10 * time.Minute}
	for failures := 1; ; failures++ {
		err := attempt()
		if err == nil || ctx.Err() != nil {
			return
		}
		pause := policy.Pause(failures)
		log.Errorf("%s: %v; no key is lost, trying again in %s", what, err, pause)
		if !signal.Sleep(ctx, pause) {
			return
		}
	}
}

// CloseOnStop closes something before all that was built earlier.
func CloseOnStop(lifecycle fx.Lifecycle, name string, closeIt func() error) {
	lifecycle.Append(fx.StopHook(func(ctx context.Context) error { return shutdown.CloseWithCtx(ctx, name, closeIt) }))
}

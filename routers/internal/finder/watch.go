package finder

import (
	"context"
	"sync"
)

// The keys of the two kinds of watch.
type (
	failureKey struct{}
	warningKey struct{}
)

// watch keeps the first error that it is given. A nil one keeps nothing.
type watch struct {
	mu    sync.Mutex
	first error
}

func (w *watch) note(err error) {
	if w == nil || !Failed(err) {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.first == nil {
		w.first = err
	}
}

func (w *watch) read() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.first
}

// Watch returns a context that takes Reports, and a function that returns the first.
func Watch(ctx context.Context) (context.Context, func() error) {
	w := new(watch)
	return context.WithValue(ctx, failureKey{}, w), w.read
}

// Report passes a failure to the nearest Watch, if there is one.
func Report(ctx context.Context, err error) {
	w, _ := ctx.Value(failureKey{}).(*watch)
	w.note(err)
}

// WatchWarnings is Watch for the failures that are given to Warn.
func WatchWarnings(ctx context.Context) (context.Context, func() error) {
	w := new(watch)
	return context.WithValue(ctx, warningKey{}, w), w.read
}

// Warn passes on a failure in spite of which the call succeeds.
func Warn(ctx context.Context, err error) {
	w, _ := ctx.Value(warningKey{}).(*watch)
	w.note(err)
}

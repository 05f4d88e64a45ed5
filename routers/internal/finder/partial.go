package finder

import (
	"context"
	"sync/atomic"
)

type partialKey struct{}

// WatchPartial returns a context that takes MarkPartial, and the flag that it sets.
func WatchPartial(ctx context.Context) (context.Context, *atomic.Bool) {
	partial := new(atomic.Bool)
	return context.WithValue(ctx, partialKey{}, partial), partial
}

// MarkPartial tells the nearest WatchPartial, if there is one, that a look-up went
// without a failing router, and so may succeed with less than there is to find.
func MarkPartial(ctx context.Context) {
	if partial, watched := ctx.Value(partialKey{}).(*atomic.Bool); watched {
		partial.Store(true)
	}
}

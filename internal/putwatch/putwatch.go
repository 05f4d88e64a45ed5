// Package putwatch tells the caller of PutValue how the put ended at each of
// its destinations. The routers in between add those outcomes up, or drop them.
package putwatch

import "context"

type (
	watcherKey     struct{}
	destinationKey struct{}
)

// With returns a context whose Reports go to watch, which may be called
// concurrently, and after PutValue has returned.
func With(ctx context.Context, watch func(destination string, err error)) context.Context {
	return context.WithValue(ctx, watcherKey{}, watch)
}

// To names the destination that the Reports of a context are about.
func To(ctx context.Context, destination string) context.Context {
	return context.WithValue(ctx, destinationKey{}, destination)
}

// Report passes on an outcome, if anyone watches. A put that goes on in the
// background may report a failure later, even if ctx has ended.
func Report(ctx context.Context, err error) {
	watch, watched := ctx.Value(watcherKey{}).(func(string, error))
	if destination, named := ctx.Value(destinationKey{}).(string); watched && named {
		watch(destination, err)
	}
}

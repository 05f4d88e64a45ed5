package tree

import "context"

type withoutSweptKey struct{}

// WithoutSweptDHTs returns a context in which each DHT that has a Sweep abstains
// from PutValue. It is for a caller that sends them the record in a batch.
func WithoutSweptDHTs(ctx context.Context) context.Context {
	return context.WithValue(ctx, withoutSweptKey{}, true)
}

func (n *node) leftToSweep(ctx context.Context) bool {
	return ctx.Value(withoutSweptKey{}) != nil && n.swept()
}

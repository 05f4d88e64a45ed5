// Package finder gives routing calls a form in which every one can fail: results
// go to a function, and the call returns when it is over.
package finder

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
)

// Finder answers look-ups. Each calls found for one result at a time, never
// after it has returned, and may fail having found some. Finding nothing is no
// error.
type Finder interface {
	// Providers finds up to count providers; 0 means all.
	Providers(ctx context.Context, key cid.Cid, count int, found func(peer.AddrInfo)) error
	Peer(ctx context.Context, id peer.ID, found func(peer.AddrInfo)) error
	// Values finds ever newer records.
	Values(ctx context.Context, query Query, found func([]byte)) error
}

// Query asks for a value record.
type Query struct {
	Key     string
	Options []routing.Option
	// Search tells SearchValue from GetValue. Pubsub waits for a record in the
	// first only.
	Search bool
}

// Failed tells a failure from success, from having no answer and from abstaining.
func Failed(err error) bool {
	return err != nil && !errors.Is(err, routing.ErrNotFound) && !errors.Is(err, routing.ErrNotSupported)
}

// RouterError is a failure that says where in the tree it began.
type RouterError struct {
	Router string
	Cause  error
}

func (e *RouterError) Error() string { return fmt.Sprintf("router %q: %v", e.Router, e.Cause) }
func (e *RouterError) Unwrap() error { return e.Cause }

// UnsupportedError is the abstention of a router whose server says that it lacks
// the operation. It fails no group, but the operator is shown it.
type UnsupportedError struct{ Cause error }

func (e *UnsupportedError) Error() string   { return e.Cause.Error() }
func (e *UnsupportedError) Unwrap() []error { return []error{e.Cause, routing.ErrNotSupported} }

// Unsupported tells whether err holds an UnsupportedError.
func Unsupported(err error) bool {
	_, is := errors.AsType[*UnsupportedError](err)
	return is
}

// TimeoutError is a Timeout of the config running out, as opposed to the caller
// losing interest.
type TimeoutError struct{ After time.Duration }

func (e *TimeoutError) Error() string { return fmt.Sprintf("timed out after %s", e.After) }
func (e *TimeoutError) Unwrap() error { return context.DeadlineExceeded }

// WithTimeout applies a Timeout of the config; 0 means none.
func WithTimeout(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	if timeout == 0 {
		return context.WithCancel(ctx)
	}
	return context.WithTimeoutCause(ctx, timeout, &TimeoutError{timeout})
}

// TimedOut returns the TimeoutError that ended ctx, or nil.
func TimedOut(ctx context.Context) error {
	if timeout, ok := errors.AsType[*TimeoutError](context.Cause(ctx)); ok {
		return timeout
	}
	return nil
}

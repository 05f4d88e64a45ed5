package kad

import (
	"context"
	"maps"
	"sync"

	"github.com/libp2p/go-libp2p/core/network"
)

// firstStreams lets one session use a new connection before the others do. A JS
// server aborts a connection on which more than ten streams arrive before it has
// finished setting it up.
type firstStreams struct {
	mu   sync.Mutex
	done map[network.Conn]chan struct{}
	// kept is how many connections were open when the closed were last forgotten.
	kept int
}

// await returns once the first exchange on the connection has ended, or at once to
// the caller that is to make it. Every caller calls ended after its exchange.
func (f *firstStreams) await(ctx context.Context, c network.Conn) (ended func()) {
	f.mu.Lock()
	if done := f.done[c]; done != nil {
		f.mu.Unlock()
		select {
		case <-done:
		case <-ctx.Done():
		}
		return func() {}
	}
	defer f.mu.Unlock()
	if f.done == nil {
		f.done = map[network.Conn]chan struct{}{}
	}
	if len(f.done) > f.kept+f.kept/4 {
		maps.DeleteFunc(f.done, func(c network.Conn, _ chan struct{}) bool { return c.IsClosed() })
		f.kept = len(f.done)
	}
	done := make(chan struct{})
	f.done[c] = done
	return func() { close(done) }
}

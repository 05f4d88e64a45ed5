package runner

import (
	"context"
	"fmt"
	"runtime/debug"
	"sync"

	logging "github.com/ipfs/go-log/v2"
)

var log = logging.Logger("herald/provider")

// Tasks are the goroutines of one provider.
type Tasks struct {
	// Ctx ends at Stop.
	Ctx  context.Context
	stop context.CancelFunc

	mu      sync.Mutex
	running sync.WaitGroup
}

// NewTasks returns a group with nothing running.
func NewTasks() *Tasks {
	ctx, stop := context.WithCancel(context.Background())
	return &Tasks{Ctx: ctx, stop: stop}
}

// Go runs work in the background, and reports false if it is too late for that.
func (t *Tasks) Go(work func()) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.Ctx.Err() != nil {
		return false
	}
	t.running.Go(work)
	return true
}

// Stop returns when all work has ended.
func (t *Tasks) Stop() {
	t.mu.Lock()
	t.stop()
	t.mu.Unlock()
	t.running.Wait()
}

// Guard turns a panic in code that the caller supplied into an error, since it
// would otherwise end the node.
func Guard(call func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("internal error: %v", cause)
			log.Errorf("%v\n%s", err, debug.Stack())
		}
	}()
	return call()
}

package kubocompat

import (
	"context"
	"errors"
	"sync"
	"time"
)

// ErrStopping ends and refuses work once the node has begun to stop.
var ErrStopping = errors.New("the node is shutting down")

// commandGrace is ample for a cancelled command to return. One that is reading
// from a stalled client never does.
const commandGrace = 500 * time.Millisecond

// gate admits work until it is shut. The zero value is open.
type gate struct {
	mu     sync.Mutex
	closed bool
	inside sync.WaitGroup
}

// enter is followed by leave, unless it fails.
func (g *gate) enter() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closed {
		return ErrStopping
	}
	g.inside.Add(1)
	return nil
}

func (g *gate) leave() { g.inside.Done() }

// shut returns when all have left, or ctx ends.
func (g *gate) shut(ctx context.Context) {
	g.mu.Lock()
	g.closed = true
	g.mu.Unlock()
	empty := make(chan struct{})
	go func() {
		g.inside.Wait()
		close(empty)
	}()
	select {
	case <-empty:
	case <-ctx.Done():
	}
}

// Commands are the running commands that queue keys. Kubo stops its node before
// its RPC server, so they would go on storing after the provider had closed.
type Commands struct {
	gate     gate
	stopping context.Context
	cancel   context.CancelFunc
}

// NewCommands returns Commands that are admitted until Stop.
func NewCommands() *Commands {
	c := &Commands{}
	c.stopping, c.cancel = context.WithCancel(context.Background())
	return c
}

// Run runs a command that the node cancels, and briefly waits for, when it stops.
func (c *Commands) Run(ctx context.Context, command func(context.Context) error) error {
	if err := c.gate.enter(); err != nil {
		return err
	}
	defer c.gate.leave()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.stopping, cancel)()
	err := command(ctx)
	if c.stopping.Err() != nil { // a command that was cut short may not say so
		return ErrStopping
	}
	return err
}

// Stop cancels the running commands and refuses new ones.
func (c *Commands) Stop(ctx context.Context) {
	c.cancel()
	ctx, cancel := context.WithTimeout(ctx, commandGrace)
	defer cancel()
	c.gate.shut(ctx)
}

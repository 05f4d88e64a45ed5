package index

import (
	"context"
	"sync"
	"time"

	"github.com/ipfs/go-datastore"

	"herald/internal/checksum"
)

const (
	// clockSlack is the disagreement between clocks that is not yet a jump.
	clockSlack = time.Second
	// unknownDowntime is assumed when the clock was set back between two runs. It
	// is the longest that records usually last.
	unknownDowntime = 48 * time.Hour
	// longestSuspend outlasts any record. The rest of a longer jump pays the offset
	// back, which would otherwise overflow on a machine that always boots in 1970.
	longestSuspend = 30 * 24 * time.Hour
)

var clockKey = datastore.RawKey("/clock")

// Clock is the wall clock, less its jumps backwards, so that no record seems
// younger than it is. Jumps forwards count, because they look like a suspend,
// during which records do age. All stored times are by this clock.
type Clock struct {
	wall   func() time.Time
	jumped func()

	mu              sync.Mutex
	last, monotonic time.Time
	offset, stored  time.Duration
}

// Now has no monotonic reading, which would stand still in a suspend.
func (c *Clock) Now() time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	wall, monotonic := c.wall().Round(0), time.Now()
	switch jump := wall.Sub(c.last) - monotonic.Sub(c.monotonic); {
	case c.last.IsZero():
	case jump < -clockSlack:
		c.offset -= jump
		c.jumped()
	case jump > longestSuspend && c.offset > 0:
		c.offset -= min(c.offset, jump-longestSuspend)
		c.jumped()
	}
	c.last, c.monotonic = wall, monotonic
	return wall.Add(c.offset)
}

// Offset is how far the clock is ahead of the wall clock.
func (c *Clock) Offset() time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.offset
}

func (c *Clock) load(ctx context.Context, ds datastore.Read) (err error) {
	if c.stored, err = checksum.GetJSON[time.Duration](ctx, ds, clockKey); isLost(err) {
		return nil
	}
	c.offset = c.stored
	return err
}

// pass moves the clock well past a stored time that lies in the future.
func (c *Clock) pass(stored time.Time) {
	if ahead := stored.Sub(c.Now()); ahead > clockSlack {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.offset += ahead + unknownDowntime
	}
}

// save is called under saveMu.
func (c *Clock) save(ctx context.Context, ds datastore.Datastore) error {
	offset := c.Offset()
	if offset == c.stored {
		return nil
	}
	if err := checksum.PutJSON(ctx, ds, clockKey, offset); err != nil {
		return err
	}
	if err := ds.Sync(ctx, clockKey); err != nil {
		return err
	}
	c.stored = offset
	return nil
}

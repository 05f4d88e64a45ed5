package index

import (
	"context"
	"time"

	"herald/internal/signal"
)

const (
	// stretch is how long a pacer lets reading go on between rests.
	stretch = 2 * time.Millisecond
	// maxRest is short, since reads that wait for the disk need no pacing.
	maxRest    = 10 * time.Millisecond
	stepsTimed = 1 << 11
)

// pacer has a reader of the whole index rest as long as it works. Each page read
// is garbage, and what is made while the collector runs counts as live: at full
// speed that grows the heap by half.
type pacer struct {
	busy time.Duration
	// steps have been made since the time of began.
	steps int
	began time.Time
}

// step paces work that comes in pieces too small to time.
func (p *pacer) step(ctx context.Context) {
	if p.steps++; p.steps == 1 {
		p.began = time.Now()
	} else if p.steps == stepsTimed {
		p.rest(ctx, time.Since(p.began))
		p.steps = 0
	}
}

func (p *pacer) rest(ctx context.Context, worked time.Duration) {
	if p.busy += worked; p.busy >= stretch {
		signal.Sleep(ctx, min(p.busy, maxRest))
		p.busy = 0
	}
}

package sender

import (
	"time"

	"herald/provider/kad/internal/peermap"
)

const (
	// latencyMemory is the number of samples over which a latency is averaged. With
	// fewer, one slow server would make the next look-up wait for the dead.
	latencyMemory = 64
	// doubtMemory is the number of dials over which the late share is averaged:
	// about two look-ups' worth.
	doubtMemory = 48
	// maxDoubt keeps a look-up from dialing more than 2.5 times the servers it needs.
	maxDoubt = 0.6
	// A dial that waits queuedAfter for the node's limits makes dials scarce for scarceTime.
	queuedAfter, scarceTime = 100 * time.Millisecond, 10 * time.Second
)

// timing is what searches have measured.
type timing struct {
	dial, reply latency
	// The shares of dials that were late or failed, to servers that have answered
	// before and to those that were only named.
	provenDoubt, namedDoubt float64
	// queued is when a look-up's dial last had to wait its turn.
	queued time.Time
}

// dialsAreScarce reports whether a dial on the off chance would hold up a needed one.
func (t *timing) dialsAreScarce(at time.Time) bool { return at.Sub(t.queued).Abs() < scarceTime }

func (t *timing) doubtOf(s *peermap.Server) *float64 {
	if s.Answered.IsZero() {
		return &t.namedDoubt
	}
	return &t.provenDoubt
}

// sample counts a dial towards the share that is late. One that was counted as late
// and then comes in the usual time is taken back.
func (c *call) sample(late bool) {
	if !c.dialed || c.server.Dead() {
		return
	}
	doubt := c.search.sender.timing.doubtOf(c.server)
	switch {
	case !c.sampled:
		c.sampled = true
		if *doubt -= *doubt / doubtMemory; late {
			c.doubted = min(1.0/doubtMemory, maxDoubt-*doubt)
			*doubt += c.doubted
		}
	case !late:
		*doubt, c.doubted = max(0, *doubt-c.doubted), 0
	}
}

// latency is a running mean, and the mean deviation from it.
type latency struct {
	mean, deviation time.Duration
	samples         int
}

func (l *latency) add(sample time.Duration) {
	l.samples = min(l.samples+1, latencyMemory)
	l.mean += (sample - l.mean) / time.Duration(l.samples)
	l.deviation += ((sample - l.mean).Abs() - l.deviation) / time.Duration(l.samples)
}

// patience is the wait after which a server is late, as one in thirty is. Until
// there are enough samples it is the guess given.
func (l *latency) patience(guess time.Duration) time.Duration {
	if l.samples >= latencyMemory/4 {
		guess = l.mean + 3*l.deviation
	}
	return max(minUrgentHedge, guess)
}

// usualDial is the time within which nearly all dials succeed.
func (c *Sender) usualDial() time.Duration { return c.timing.dial.patience(c.pace.dial.high()) }

// dialIsLate expects a server that was quick to be so again. The stand-ins for
// those that have left are then dialed while the far ones are still on their way.
func (c *Sender) dialIsLate(s *peermap.Server, since, at time.Time) bool {
	patience := c.usualDial()
	if s.DialTook > 0 {
		patience = min(patience, max(minUrgentHedge, s.DialTook*3/2))
	}
	return !since.IsZero() && at.Sub(since) > patience
}

// replyIsLate guesses that a reply takes half as long as a dial.
func (c *Sender) replyIsLate(since, at time.Time) bool {
	return !since.IsZero() && at.Sub(since) > c.timing.reply.patience(c.pace.dial.high()/2)
}

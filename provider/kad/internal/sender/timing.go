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
)

// timing is what searches have measured.
type timing struct {
	dial, reply latency
	// The shares of dials that were late or failed, to servers that have answered
	// before and to those that were only named.
	provenDoubt, namedDoubt float64
}

func (t *timing) doubtOf(s *peermap.Server) *float64 {
	if s.Answered.IsZero() {
		return &t.namedDoubt
	}
	return &t.provenDoubt
}

func (c *call) sample(late bool) {
	if c.sampled || !c.dialed || c.server.Dead() {
		return
	}
	c.sampled = true
	doubt := c.search.sender.timing.doubtOf(c.server)
	*doubt -= *doubt / doubtMemory
	if late {
		*doubt = min(*doubt+1.0/doubtMemory, maxDoubt)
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

func (c *Sender) dialIsLate(since, at time.Time) bool {
	return !since.IsZero() && at.Sub(since) > c.timing.dial.patience(c.pace.dial.high())
}

// replyIsLate guesses that a reply takes half as long as a dial.
func (c *Sender) replyIsLate(since, at time.Time) bool {
	return !since.IsZero() && at.Sub(since) > c.timing.reply.patience(c.pace.dial.high()/2)
}

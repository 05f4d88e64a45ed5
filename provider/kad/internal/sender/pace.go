package sender

import (
	"time"

	"herald/provider/kad/internal/peermap"
)

const (
	// Deadlines follow the observed latency, within bounds. The floor rides out
	// a pause of a healthy server or of this node, and rises with the send timeout.
	minDeadline     = 3 * time.Second
	maxDialDeadline = 15 * time.Second
	// assumedLatency stands in until there is a measurement.
	assumedLatency = time.Second

	// A server that keeps a batch waiting for a third of that floor, or a root
	// this long, gets a stand-in. It still gets its records if it answers.
	minUrgentHedge = 250 * time.Millisecond

	// A window is sized to take about windowTime: long enough to hide a round
	// session, short enough that a slow server is not taken for dead. The largest
	// is 46 KiB of short records.
	firstWindow = 128
	minWindow   = 16
	maxWindow   = 512
	windowTime  = 500 * time.Millisecond

	// A visit may take slowFactor times as long a record as the others of its batch.
	slowFactor = 8
	// healthyRecordTime is slow but healthy: a server that syncs each record to
	// a disk. Where no other can stand in, such a server is waited for.
	healthyRecordTime = 20 * time.Millisecond
)

// estimate tracks a latency as TCP does its round-trip time.
type estimate struct{ mean, deviation time.Duration }

func (e *estimate) add(sample time.Duration) {
	if e.mean == 0 {
		e.mean, e.deviation = sample, sample/2
		return
	}
	e.deviation += ((sample - e.mean).Abs() - e.deviation) / 8
	e.mean += (sample - e.mean) / 16
}

// high is a latency that few samples exceed.
func (e *estimate) high() time.Duration {
	if e.mean == 0 {
		return assumedLatency
	}
	return e.mean + 4*e.deviation
}

// pace turns observed latencies into deadlines.
type pace struct {
	dial, reply estimate
	floor       time.Duration
}

func newPace(sendTimeout time.Duration) pace { return pace{floor: max(minDeadline, sendTimeout*3/10)} }

func (p *pace) dialDeadline(s *peermap.Server) time.Duration {
	deadline := max(p.floor, 4*p.dial.high(), 3*s.DialTook)
	if s.Failures%4 == 1 { // now and then, in case it is merely far away
		deadline *= 2
	}
	return min(deadline, maxDialDeadline)
}

func (p *pace) replyDeadline(s *peermap.Server, limit time.Duration) time.Duration {
	if s.Failures%4 == 1 {
		return limit
	}
	return min(limit, max(p.floor, 4*p.reply.high(), 4*s.ReplyTook))
}

func (p *pace) hedge(urgent bool) time.Duration {
	if urgent {
		return max(minUrgentHedge, p.dial.high())
	}
	return max(p.floor/3, 2*p.dial.high())
}

func window(s *peermap.Server) int {
	if s.Window == 0 {
		return firstWindow
	}
	return s.Window
}

func (p *pace) noteReply(s *peermap.Server, records int, took time.Duration) {
	p.reply.add(took)
	s.ReplyTook = took
	if took > 2*windowTime {
		s.Window = max(minWindow, window(s)/2)
	} else if took < windowTime && records == window(s) {
		s.Window = min(maxWindow, 2*window(s))
	}
}

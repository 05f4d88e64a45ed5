package scheduler

import (
	"herald/provider/internal/keyspace"
	"herald/provider/internal/progress"
)

// Sender is how Send reaches a destination.
type Sender struct {
	// Deliver makes one delivery, and reports it as Confirmed if it is.
	Deliver func(keys []keyspace.Key) Result
	// Control delivers one key that the destination is expected to take, if
	// possible not one of the suspects.
	Control func(suspects []keyspace.Key) Result
	// Refuse reports a key as refused.
	Refuse func(key keyspace.Key, cause string)
}

// Send delivers a batch, and returns the failure that stopped it, if any.
//
// A server that fails a whole request for the sake of one key looks like one
// that is down. So after a failure a control key is sent, and if the server
// takes that, the batch is halved until the keys at fault stand alone.
func (j *Job) Send(keys []keyspace.Key, probe bool, to Sender) Result {
	if !j.isolate {
		return to.Deliver(keys)
	}
	// A known refusal as the first answer of a run could pass for the server's own fault.
	if probe = probe || j.Kind == Retry; probe {
		if control := to.Control(keys); control.Failure != "" {
			return control
		}
	}
	return isolate(keys, to, !probe)
}

func isolate(keys []keyspace.Key, to Sender, unchecked bool) Result {
	result := to.Deliver(keys)
	if result.Failure == "" || result.General {
		return result
	}
	if unchecked || len(keys) == 1 {
		if control := to.Control(keys); control.Failure != "" {
			return control
		}
	}
	if len(keys) > 1 {
		if first := isolate(keys[:len(keys)/2], to, false); first.Failure != "" {
			return first
		}
		return isolate(keys[len(keys)/2:], to, false)
	}
	// The key has failed before the control, and must fail after it too.
	if result = to.Deliver(keys); result.Failure == "" || result.General {
		return result
	}
	to.Refuse(keys[0], result.Failure)
	return Result{}
}

// Controls returns a region with keys that the destination has taken, and the
// test for them, or nil if there is none. The region differs from one failure to
// the next, as its first key may be refused by now.
func (s *Scheduler) Controls() (region int, usable func(progress.Entry) bool) {
	const stride = 97 // odd, so that all regions get their turn
	for i := range keyspace.Regions {
		region = (int(s.rates.failures%keyspace.Regions)*stride + i) % keyspace.Regions
		if r := s.progress.Regions[region]; s.count(region).Sent() > int64(len(r.Refused)) && !s.seen.Walk.Hold {
			return region, func(e progress.Entry) bool {
				_, refused := findRefusal(r.Refused, e.Hash)
				return !refused && e.Seq <= r.Delivered && !r.Skipped(e.Seq)
			}
		}
	}
	return 0, nil
}

// Controlling is the event of a job being about to send a control key.
func (s *Scheduler) Controlling(j *Job, key keyspace.Key) {
	s.noteOverwriting(&Job{Kind: Priority, Keys: []keyspace.Key{key}, addrs: j.addrs})
}

// ControlAmong chooses the control from the suspects, where there is no other key.
func (s *Scheduler) ControlAmong(suspects []keyspace.Key) keyspace.Key {
	const stride = 7919 // a prime, so that neighbours do not follow each other
	// The step is uneven, so that two jobs that take turns each get through their keys.
	return suspects[(s.rates.failures*3/2*stride+int64(len(suspects)/2))%int64(len(suspects))]
}

// Failing reports whether the last delivery failed.
func (s *Scheduler) Failing() bool { return s.connectivity.failures > 0 }

package scheduler

import (
	"slices"
	"time"

	"herald/provider/internal/keyspace"
	"herald/provider/internal/progress"
)

// batchAttempts is how often a job offers a batch before it gives up what it
// has sent so far and is started again.
const batchAttempts = 5

// Result is a destination's answer to one delivery.
type Result struct {
	// Failure is why no key of it counts as taken, or empty.
	Failure string
	// Err is the same as the destination gave it, for the caller's use.
	Err error
	// General is set if the failure is known not to be about the keys. RetryAfter
	// is the pause that the destination asked for, if any.
	General    bool
	RetryAfter time.Duration

	// Refused has the cause for each key that was not taken though the others were.
	Refused map[string]string
	// Records counts the confirmed copies, and Holders is the fewest of any key that was taken.
	Records, Holders int
	TTL              time.Duration
	Took             time.Duration
}

// Confirmed is the event of a delivery that was answered with receipts. The keys
// are in order. They are none for a mirror, or for a control.
func (s *Scheduler) Confirmed(now time.Time, j *Job, keys []keyspace.Key, result Result) {
	s.noteSuccess(now)
	s.noteStraggler(j)
	j.attempts = 0
	taken := int64(len(keys) - len(result.Refused))
	if j.Kind == Sync {
		taken, result.Records = j.Size, int(j.Size)
	}
	if taken > 0 {
		s.noteTTL(now, result.TTL)
	}
	s.rates.noteBatch(now, s.config.Interval, j, taken, result)
	j.sent += taken
	for rest := keys; len(rest) > 0; {
		region := rest[0].Position.Region()
		end := keyspace.Search(rest, keyspace.Region(region).Last())
		if taken > 0 {
			j.holders[region] = fewer(j.holders[region], result.Holders)
		}
		s.noteRefusals(now, j, region, rest[:end], result.Refused)
		rest = rest[end:]
	}
	if j.Kind == Priority || j.Kind == Retry {
		s.priority.noteReceipts(j, keys, result)
	}
}

// Failed is the event of a delivery that was not taken. If again is set, the job
// offers it again after the pause. Otherwise the job ends.
func (s *Scheduler) Failed(now time.Time, j *Job, result Result) (pause time.Duration, again bool) {
	// A demand sends no control, so its failure may be about its keys alone.
	if !j.demanded || result.General || s.config.Network {
		s.noteFailure(now, result)
	}
	s.noteStraggler(j)
	j.attempts++
	pause = pauseAfter(j.attempts, result)
	return pause, j.sent > 0 && j.attempts < batchAttempts && pause <= failureBackOff.Max
}

// Finished is the event of a job's end. If complete, all its deliveries were
// confirmed, and through is the sequence number of the snapshot that it sent.
func (s *Scheduler) Finished(now time.Time, j *Job, through uint64, complete bool) {
	s.jobs = slices.DeleteFunc(s.jobs, func(other *Job) bool { return other == j })
	if int(j.Kind) < rows {
		s.releaseRegions(now, j, complete)
	}
	if j.Kind == Priority && !complete && !j.demanded {
		s.priority.waiting = nil // they are in the queue too
	}
	s.mirror.current = s.mirror.current && complete
	if !complete || j.cancelled {
		return
	}
	if j.Kind != Priority && !j.Readdress {
		s.rates.noteJob(now, j)
	}
	for i, region := range j.Regions {
		switch {
		case j.overflowed[region]:
		case j.Kind == Queue:
			s.confirmQueue(j, i, through)
		case j.Kind == Sweep:
			s.confirmSweep(j, i)
		}
	}
	if j.Kind == Sync {
		s.confirmSync(now, j, through)
	}
}

func (s *Scheduler) releaseRegions(now time.Time, j *Job, complete bool) {
	for _, region := range j.Regions {
		w := &s.work[j.Kind][region]
		w.job = nil
		if j.Kind == Queue && complete {
			s.notes[region].overflowed = j.overflowed[region]
		}
		switch {
		case j.cancelled:
		case !complete:
			w.failures++
			w.retryAt, w.forced = now.Add(failureBackOff.Pause(w.failures)), w.forced || j.forced
		case j.overflowed[region] || j.Kind == Retry && len(s.progress.Regions[region].Refused) > 0:
			w.failures++
			w.retryAt, w.forced = now.Add(s.refusalPause(w.failures)), false
		default:
			w.failures, w.retryAt, w.forced = 0, time.Time{}, w.forced && j.Kind == Sweep
		}
	}
}

func (s *Scheduler) confirmQueue(j *Job, i int, through uint64) {
	region := j.Regions[i]
	r, notes := s.editRegion(region), &s.notes[region]
	if r.Oldest.IsZero() && r.Delivered == 0 && r.Adopted == 0 {
		r.Oldest = j.began
	}
	noteDeliveryAddrs(r, j.addrs)
	r.Delivered, r.DeliveredAt, r.DeliveredAfter = max(r.Delivered, through), j.began, r.Delivered
	notes.queuedSince = j.began
	if fewest, sent := j.holders[region]; sent {
		r.Holders, notes.holdersSince = fewer(r.Holders, fewest), fewer(notes.holdersSince, fewest)
	}
}

func (s *Scheduler) confirmSweep(j *Job, i int) {
	region, through := j.Regions[i], j.before[i].Delivered
	r, notes := s.editRegion(region), &s.notes[region]
	noteSweepAddrs(r, j.addrs, through)
	if j.Readdress {
		return
	}
	r.SweptAt, r.Swept, r.Oldest = j.began, through, j.oldest[i]
	if j.adoption.Equal(s.progress.Adoption) {
		r.Adopted = 0
	}
	notes.futile++
	if fewest, sent := j.holders[region]; sent {
		r.Holders = fewer(notes.holdersSince, fewest)
	}
}

// fewer takes 0 for no count yet.
func fewer(known, holders int) int {
	if known == 0 {
		return holders
	}
	return min(known, holders)
}

// noteTTL follows the lifetime that the destination states. A longer one does
// not reach back to the records that were given a shorter.
func (s *Scheduler) noteTTL(now time.Time, ttl time.Duration) {
	if ttl == s.progress.TTL {
		return
	}
	former := s.lifetime()
	cycle := s.editCycle()
	s.unsaved.Urgent = true
	if cycle.TTL = ttl; s.lifetime() > former && s.anyDelivered() {
		if now.Sub(cycle.FormerUntil) < former {
			former = min(former, cycle.FormerTTL)
		}
		cycle.FormerTTL, cycle.FormerUntil = former, now
	}
}

func (s *Scheduler) anyDelivered() bool {
	return slices.ContainsFunc(s.progress.Regions[:], func(r progress.Region) bool { return r.Delivered > 0 })
}

// Clear is the event of a request to empty the queue through a sequence number.
// Kept keys then go out with their region's next sweep. It returns the number
// of keys cleared, and the jobs that the caller has to cancel.
func (s *Scheduler) Clear(through uint64) (cleared int64, cancel []*Job) {
	s.priority.waiting = nil
	for _, j := range s.jobs {
		if j.Kind == Queue {
			j.cancelled, cancel = true, append(cancel, j)
		}
	}
	for i := range keyspace.Regions {
		count := s.count(i)
		if count.Queued == 0 {
			continue
		}
		r := s.editRegion(i)
		// A sweep makes up for the kept keys that were cleared, but for no others.
		if r.SkippedThrough == 0 || r.SkippedThrough <= r.Swept && count.Passing == 0 {
			r.SkippedAfter = r.Delivered
		}
		r.Delivered, r.SkippedThrough = through, through
		cleared += count.Queued
	}
	if cleared > 0 {
		s.clears++
	}
	return cleared, cancel
}

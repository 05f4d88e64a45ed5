package scheduler

import (
	"bytes"
	"slices"
	"strings"
	"time"

	"github.com/multiformats/go-multihash"

	"herald/internal/backoff"
	"herald/provider/internal/keyspace"
	"herald/provider/internal/progress"
)

const (
	// maxRefusals are named in a region. With more, the region stays queued, so
	// that none of its keys is taken for provided. Keys that someone waits for
	// get as much room again.
	maxRefusals = 256
	// maxCause bounds what is stored of a destination's words.
	maxCause = 400
)

func (s *Scheduler) refusalPause(failures int) time.Duration {
	policy := backoff.Policy{First: time.Minute, Max: DefaultLifetime / 2, Factor: 4}
	if interval := s.cycle().Interval; interval > 0 {
		policy.Max = interval
	}
	return policy.Pause(failures)
}

func findRefusal(refusals []progress.Refusal, key []byte) (int, bool) {
	return slices.BinarySearchFunc(refusals, key, func(r progress.Refusal, key []byte) int { return bytes.Compare(r.Key, key) })
}

// noteRefusals sets aside the refused keys of a region, and takes back the others.
func (s *Scheduler) noteRefusals(now time.Time, j *Job, region int, keys []keyspace.Key, refused map[string]string) {
	before := s.progress.Regions[region].Refused
	if len(before) == 0 && len(refused) == 0 {
		return
	}
	after := slices.Clone(before)
	for _, key := range keys {
		at, known := findRefusal(after, key.Hash)
		cause, isRefused := refused[string(key.Hash)]
		cause = strings.ToValidUTF8(cause[:min(len(cause), maxCause)], "")
		switch {
		case !isRefused && known && !s.outdated(j.addrs) && !j.Readdress:
			after = slices.Delete(after, at, at+1)
		case !isRefused:
			continue
		case known:
			after[at].Cause = cause
		case len(after) >= maxRefusals && j.Kind != Priority || len(after) >= 2*maxRefusals:
			j.overflowed[region] = true
		default:
			after = slices.Insert(after, at, progress.Refusal{Key: bytes.Clone(key.Hash), Cause: cause})
			s.lateness.refused = new(after[at])
		}
		if isRefused {
			s.priority.forget(key.Hash)
			s.notes[region].refusedAfter = s.started
		}
		s.editRegion(region)
	}
	if w := &s.work[Retry][region]; len(before) == 0 && len(after) > 0 {
		w.failures, w.retryAt, w.forced = 1, now.Add(s.refusalPause(1)), false
	}
	s.progress.Regions[region].Refused = after
}

// Gone is the event of a job finding that some of its keys have left the index.
func (s *Scheduler) Gone(j *Job, keys []keyspace.Key) {
	for _, key := range keys {
		region := key.Position.Region()
		// A key that was refused since the job began may have come back.
		if at, known := findRefusal(s.progress.Regions[region].Refused, key.Hash); known && s.notes[region].refusedAfter < j.number {
			r := s.editRegion(region)
			r.Refused = slices.Delete(slices.Clone(r.Refused), at, at+1)
		}
	}
}

// planPruning has the refused keys looked up after a removal, so that those that
// have gone are no longer named. The others keep their pause.
func (s *Scheduler) planPruning(now time.Time, actions *Actions) {
	if !s.removed || s.isRunning(func(j *Job) bool { return j.Kind == Prune }) {
		return
	}
	s.removed = false
	if keys := s.refusedKeys(AllRegions()); len(keys) > 0 {
		actions.Start = append(actions.Start, s.start(now, &Job{Kind: Prune, Keys: keys}))
	}
}

// AllRegions lists every region.
func AllRegions() []int {
	regions := make([]int, keyspace.Regions)
	for i := range regions {
		regions[i] = i
	}
	return regions
}

// RetryRefused is the event of someone asking about some keys, or with none about
// all. The cause of a refusal may have been mended, so the refused keys of their
// regions are Retrying until they have been offered again.
func (s *Scheduler) RetryRefused(keys ...keyspace.Key) {
	var asked [keyspace.Regions]bool
	for _, key := range keys {
		asked[key.Position.Region()] = true
	}
	for i := range keyspace.Regions {
		if !asked[i] && len(keys) > 0 {
			continue
		}
		retry := &s.work[Retry][i]
		retry.retryAt, retry.forced = time.Time{}, len(s.progress.Regions[i].Refused) > 0
		if notes := &s.notes[i]; notes.overflowed {
			notes.overflowed, s.work[Queue][i].retryAt = false, time.Time{}
		}
	}
}

func (s *Scheduler) refusedKeys(regions []int) (keys []keyspace.Key) {
	for _, region := range regions {
		for _, refusal := range s.progress.Regions[region].Refused {
			keys = append(keys, keyspace.NewKey(refusal.Key))
		}
	}
	slices.SortFunc(keys, keyspace.Compare)
	return keys
}

// Refusal describes the keys that are set aside for one cause.
type Refusal struct {
	Cause string
	Keys  []multihash.Multihash
	// Next is when the first of them is offered again.
	Next time.Time
}

// Refusals returns the keys that are set aside, by cause.
func (s *Scheduler) Refusals(now time.Time) (all []Refusal) {
	places := map[string]int{}
	for i := range keyspace.Regions {
		next := later(now, s.work[Retry][i].retryAt)
		for _, refusal := range s.progress.Regions[i].Refused {
			at, known := places[refusal.Cause]
			if !known {
				at, places[refusal.Cause] = len(all), len(all)
				all = append(all, Refusal{Cause: refusal.Cause, Next: next})
			}
			all[at].Keys, all[at].Next = append(all[at].Keys, refusal.Key), earlier(all[at].Next, next)
		}
	}
	return all
}

// Package health tells the node's own outages from the failures of servers. It
// has no clock, goroutine, lock or I/O.
//
// Failures form a streak while nothing of their kind succeeds. A long streak is
// more likely this node's fault than that of all those servers.
package health

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
)

const (
	// longStreak servers that fail in a row make an outage. To get another try,
	// half as many are enough if they have answered before.
	longStreak = 20
	// MaxSilences is how many servers may fail to answer before the node checks
	// that it can reach any.
	MaxSilences = 48
	// minLength passes over dead servers that refuse before live ones can answer.
	minLength = time.Second
	// maxLength ends a streak in a small swarm that has lost servers for good.
	maxLength = 24 * time.Hour
	// maxCheckPause is the longest time between two checks of an outage.
	maxCheckPause = 30 * time.Minute
)

// Detector watches the results of dials and requests.
type Detector struct {
	// Answered is when any server last replied, and Silences counts the failures since.
	Answered time.Time
	Silences int
	// CutOff is when a check last found no server that answers.
	CutOff time.Time

	// dialed is the latest start of a dial that succeeded.
	dialed time.Time
	streak streak
	// owed is the recovery from a dial outage that went on to cut the node off altogether.
	owed Recovery
}

type streak struct {
	began, checked time.Time
	suspects       []peer.ID
	weight         int
	// dials is set if a dial failed, and then only a dial ends the streak: old
	// connections outlast a full NAT table. starved is set if the node had no room.
	dials, starved bool
	// retried is set once a mere reply has got the suspects another try.
	retried bool
	// delivered are the regions that went out since its first failed dial. They are
	// noted from then on, because an outage shows only after some batches have ended.
	delivered map[int]bool
}

func (s *streak) long(servers int, now time.Time) bool {
	return s.weight >= max(1, min(longStreak, servers)) && now.Sub(s.began).Abs() >= minLength
}

// Failure is a dial or a request that got no answer.
type Failure struct {
	Server peer.ID
	Began  time.Time
	// Dial is set for a dial, and Starved for one that the node had no room for.
	Dial, Starved bool
	// Healthy is set if it had not failed before, and Proven if it had answered.
	Healthy, Proven bool
}

// Recovery is the end of a streak that may have been this node's fault. The
// servers that failed after Since deserve another try at once.
type Recovery struct {
	Since time.Time
	// Misplaced are the regions that were delivered without them.
	Misplaced map[int]bool
}

// Fail notes a failure.
func (d *Detector) Fail(f Failure) {
	if !f.Starved {
		d.Silences++
	}
	othersWorked, s := f.Began.Before(d.Answered), &d.streak
	if f.Dial {
		othersWorked = !f.Began.After(d.dialed)
	}
	if !f.Healthy && !f.Starved || othersWorked || d.Suspects(f.Server) {
		return
	}
	if len(s.suspects) == 0 {
		s.began = f.Began
	}
	if len(s.suspects) < longStreak {
		s.suspects = append(s.suspects, f.Server)
	}
	if s.weight++; f.Proven {
		s.weight++
	}
	s.dials, s.starved = s.dials || f.Dial, s.starved || f.Starved
}

// Succeed notes a new connection whose dial began at dialBegan, or a reply if that
// is zero. Servers is how many are known.
func (d *Detector) Succeed(dialBegan time.Time, servers int, now time.Time) (_ Recovery, recovered bool) {
	s, dial := d.streak, !dialBegan.IsZero()
	if dial {
		// A connection can be completed after dials have stopped working. A time ahead
		// of now is left from before the clock was set back.
		if dialBegan.After(d.dialed) || d.dialed.After(now) {
			d.dialed = dialBegan
		}
		if dialBegan.Before(s.began) && !s.began.After(now) {
			return Recovery{}, false
		}
	} else {
		d.Answered, d.Silences = now, 0
	}
	long := s.long(servers, now)
	if s.dials && !dial {
		d.streak.retried = s.retried || long
		return Recovery{Since: s.began}, long && !s.retried
	}
	d.endStreak(long)
	recovery := Recovery{cmp.Or(d.owed.Since, s.began), d.owed.Misplaced}
	d.owed = Recovery{}
	return recovery, long || s.starved || len(recovery.Misplaced) > 0
}

// endStreak keeps the regions of a streak that was probably this node's fault.
func (d *Detector) endStreak(long bool) {
	if delivered := d.streak.delivered; len(delivered) > 0 && (long || d.DialsFail()) {
		maps.Copy(delivered, d.owed.Misplaced)
		d.owed = Recovery{cmp.Or(d.owed.Since, d.streak.began), delivered}
	}
	d.streak = streak{}
}

// Cut notes that no server answers. Nothing is delivered until one does.
func (d *Detector) Cut(servers int, now time.Time) {
	d.CutOff, d.Silences = now, 0
	d.endStreak(d.streak.long(servers, now))
}

// DialsFail reports whether keys can go only to servers that are connected.
func (d *Detector) DialsFail() bool {
	return d.streak.starved || d.streak.dials && len(d.streak.suspects) == longStreak
}

// Deliver notes that keys of a region have been delivered.
func (d *Detector) Deliver(region int) {
	s := &d.streak
	if !s.dials {
		return
	}
	if s.delivered == nil {
		s.delivered = map[int]bool{}
	}
	s.delivered[region] = true
}

// Misplacing reports whether keys have gone out while dials fail.
func (d *Detector) Misplacing() bool { return d.DialsFail() && len(d.streak.delivered) > 0 }

// Starved reports whether dials fail for lack of room at this node.
func (d *Detector) Starved() bool { return d.streak.starved }

// Due returns the servers to dial now, to see whether dials work again.
func (d *Detector) Due(now time.Time) []peer.ID {
	s := &d.streak
	age := now.Sub(s.began).Abs()
	if age > maxLength {
		*s = streak{}
	}
	if !d.DialsFail() || now.Sub(s.checked).Abs() < min(age/4, maxCheckPause) {
		return nil
	}
	s.checked = now
	return s.suspects
}

// Suspects reports whether a server's failure is part of the present streak.
func (d *Detector) Suspects(id peer.ID) bool { return slices.Contains(d.streak.suspects, id) }

package peermap

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"herald/internal/backoff"
	"herald/provider/internal/keyspace"
)

const (
	// One reply can give addrsPerReply of a server's maxAddrs, so that it cannot
	// push out all that others gave.
	addrsPerReply = 10
	maxAddrs      = 16
	// maxRevivals is how often a new address gets a dead server another dial.
	maxRevivals = 2
	// firstBackoff is short, for servers that restart. It grows fourfold.
	firstBackoff = 30 * time.Second
	// goneAfter failures span more than two minutes.
	goneAfter = 3
)

// Record is what is worth keeping about a server across restarts.
type Record struct {
	ID peer.ID
	// Addrs are binary multiaddrs. The first has worked, if Answered is set.
	Addrs []string
	// Heard is when it was last named, and Answered when it last replied.
	Heard, Answered time.Time
	// Failures counts the attempts since then, of which FailedAt is the last.
	Failures int
	FailedAt time.Time
	// DialTook is the time of its latest dial, or 0.
	DialTook time.Duration
}

// Server is one DHT server.
type Server struct {
	Record
	Position keyspace.Position
	// Asked is when it last named its own neighbours.
	Asked time.Time
	// Warmed is when it was last tried only to keep the map fresh.
	Warmed time.Time
	// WaitingSince is since when a dial, or a second attempt, has been outstanding.
	WaitingSince time.Time
	// WaitedOut is set if, since it last answered, it has failed with all the time
	// that kad-dht would have given it.
	WaitedOut bool
	// Revivals counts the times that its back-off was cut short.
	Revivals int
	// ReplyTook is the time of its latest receipt, and Window the number of records
	// that it is sent per receipt.
	ReplyTook time.Duration
	Window    int

	Traits Traits
	// KnownAddrs names the set of this node's addresses that it last confirmed.
	// Readdressing is set while a session takes it the present one.
	KnownAddrs   string
	Readdressing bool
	// TookRecords is set once it has taken a provider record. RefusedRun counts
	// the usual keys that it has refused since the last, up to LastRefused.
	TookRecords bool
	RefusedRun  int
	LastRefused string

	// silences counts the failures in which it did not answer at all, the last at
	// silentAt. They are not stored, so a restart gives each server another try.
	silences int
	silentAt time.Time
	// refusing is set if it was there at its last failure.
	refusing bool

	revived    bool
	newAddrs   int // revivals by a new address since it last answered
	referrer   *Server
	referrals  int
	referredAt time.Time

	// group is the IP group of groupedAddr.
	group, groupedAddr string

	judgedIn     uint64
	judgedUsable bool
}

// Healthy reports whether the server has not failed since it last answered.
func (s *Server) Healthy() bool { return s.Failures == 0 }

// Dead reports whether the server could not be reached when it was last tried.
func (s *Server) Dead() bool { return s.Failures > 0 && !s.refusing }

// Gone reports whether a dead server's silence cannot be put down to a short
// deadline or to one stall of this node.
func (s *Server) Gone() bool { return s.Dead() && (s.WaitedOut || s.Failures >= goneAfter) }

// NeverReached reports whether the server is known by name only.
func (s *Server) NeverReached() bool { return s.Answered.IsZero() && s.DialTook == 0 }

func (s *Server) addAddrs(addrs []string) (changed bool) {
	for _, addr := range addrs[:min(len(addrs), addrsPerReply)] {
		if slices.Contains(s.Addrs, addr) {
			continue
		}
		// Addrs is replaced, never changed, since visits hold copies of it.
		if s.Addrs = append(slices.Clone(s.Addrs), addr); len(s.Addrs) > maxAddrs {
			s.Addrs = slices.Delete(s.Addrs, 1, 2)
		}
		changed = true
	}
	// The failure may be owed to whoever gave the earlier addresses.
	if changed && s.Failures > 0 && !s.revived && s.newAddrs < maxRevivals {
		s.newAddrs++
		s.Revive()
	}
	return changed
}

// Revive gives a server that failed one more try at once.
func (s *Server) Revive() {
	s.revived = true
	s.Revivals++
}

// Revived reports whether the server is owed that try.
func (s *Server) Revived() bool { return s.revived }

// ReviveSince revives the servers that have failed since a moment.
func (m *Map) ReviveSince(since time.Time) {
	for _, s := range m.sorted {
		if !s.Healthy() && !s.FailedAt.Before(since) {
			s.Revive()
		}
	}
}

// BackingOff reports whether a server failed too recently to be tried again.
func (m *Map) BackingOff(s *Server, now time.Time) bool {
	return !s.revived && m.resting(s.Failures, s.FailedAt, now)
}

// Unreachable is BackingOff for a server's silences alone, without its refusals.
func (m *Map) Unreachable(s *Server, now time.Time) bool {
	return m.BackingOff(s, now) && m.resting(s.silences, s.silentAt, now)
}

func (m *Map) resting(failures int, last, now time.Time) bool {
	policy := backoff.Policy{First: firstBackoff, Max: m.MaxBackoff, Factor: 4}
	return failures > 0 && now.Sub(last).Abs() < policy.Pause(failures)
}

// Answered notes a reply from a server, reached at addr if that is known.
func (m *Map) Answered(s *Server, addr string, now time.Time) {
	// Small steps in time are not worth a write.
	if s.Failures > 0 || now.Sub(s.Answered) > time.Hour {
		m.touch(s)
	}
	s.Answered, s.Failures, s.WaitingSince, s.revived, s.newAddrs = now, 0, time.Time{}, false, 0
	s.silences, s.WaitedOut = 0, false
	if addr != "" && (len(s.Addrs) == 0 || s.Addrs[0] != addr) {
		others := slices.DeleteFunc(slices.Clone(s.Addrs), func(other string) bool { return other == addr })
		s.Addrs = append([]string{addr}, others[:min(len(others), maxAddrs-1)]...)
		m.touch(s)
	}
	if s.referrer != nil {
		s.referrer.referrals = max(0, s.referrer.referrals-1)
		s.referrer = nil
	}
}

// Failed starts a server's back-off. Visits that fail together count once.
func (m *Map) Failed(s *Server, now time.Time) {
	// It may come back with other software, or without its records.
	s.refusing, s.Traits, s.KnownAddrs = true, Traits{}, ""
	if !m.BackingOff(s, now) {
		s.Failures++
		s.FailedAt, s.revived, s.referrer = now, false, nil
		m.touch(s)
	}
}

// Silent is Failed for a server that could not be dialed, or gave no reply in time.
func (m *Map) Silent(s *Server, now time.Time) {
	if !m.Unreachable(s, now) {
		s.silences, s.silentAt = s.silences+1, now
	}
	m.Failed(s, now)
	s.refusing = false
}

// Forgive takes back the failures since a moment at which the fault turns out
// to have been this node's.
func (m *Map) Forgive(since time.Time) {
	for _, s := range m.sorted {
		if s.Failures > 0 && !s.FailedAt.Before(since) {
			s.Failures--
			s.FailedAt, s.silences = time.Time{}, min(s.silences, s.Failures)
			m.touch(s)
		}
	}
}

// Package peermap knows who is where in a DHT's keyspace, who is alive, and
// which parts of that knowledge can be relied on. It places keys on servers.
// It has no clock, goroutine, lock or I/O.
package peermap

import (
	"cmp"
	"slices"
	"sort"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"herald/provider/internal/keyspace"
)

const (
	// maxServers bounds memory, at several times the size of the Amino DHT.
	maxServers = 1 << 16
	// forgetAfter outlasts two default cycles without any sign of a server.
	forgetAfter = 48 * time.Hour
	// referralsPerReplica bounds, in replies' worth, the unproven servers that
	// one server may add while its report is fresh. Each costs a dial.
	referralsPerReplica = 4
)

// Options describe the DHT.
type Options struct {
	Self        peer.ID
	Replication int
	// Freshness is how long a server's report of its neighbours is relied on.
	Freshness time.Duration
	// MaxBackoff is the longest that a dead server goes untried.
	MaxBackoff time.Duration
	// MaxPerGroup, unless 0, limits the servers of one IP group among those chosen
	// for a key. GroupOf returns the group of an address, or "".
	MaxPerGroup int
	GroupOf     func(addr string) string
}

// Map is the known part of one DHT.
type Map struct {
	Options
	self     *Server
	sorted   []*Server // with self
	byID     map[peer.ID]*Server
	coverage coverageNode
	dirty    [keyspace.Regions]bool
	descents uint64
	// explored is the target of the last reply that covered a subtree.
	explored keyspace.Position
}

// New returns an empty map.
func New(options Options) *Map {
	self := &Server{Record: Record{ID: options.Self}, Position: keyspace.Locate([]byte(options.Self))}
	return &Map{Options: options, self: self, sorted: []*Server{self}, byID: map[peer.ID]*Server{}}
}

// Len returns the number of known servers, alive or not.
func (m *Map) Len() int { return len(m.byID) }

// Servers returns the known servers in keyspace order.
func (m *Map) Servers() []*Server {
	return slices.DeleteFunc(slices.Clone(m.sorted), func(s *Server) bool { return s == m.self })
}

// Knows reports whether a server is in the map.
func (m *Map) Knows(id peer.ID) bool { return m.byID[id] != nil }

// Find returns the server that a contact names. One that the map has not taken
// in is made up for the caller, so that a look-up can still ask it.
func (m *Map) Find(contact Contact) *Server {
	s := m.byID[contact.ID]
	if s == nil {
		s = &Server{Record: Record{ID: contact.ID}, Position: keyspace.Locate([]byte(contact.ID))}
		s.Addrs = contact.Addrs[:min(len(contact.Addrs), maxAddrs)]
	}
	return s
}

// Contact is a server's ID with addresses in binary form, best first.
type Contact struct {
	ID    peer.ID
	Addrs []string
}

// Add notes a server that the node knows at first hand.
func (m *Map) Add(contact Contact, now time.Time) *Server {
	s := m.byID[contact.ID]
	if s == nil {
		if contact.ID == m.Self || len(m.byID) >= maxServers {
			return nil
		}
		s = &Server{Record: Record{ID: contact.ID}, Position: keyspace.Locate([]byte(contact.ID))}
		m.byID[s.ID] = s
		at, _ := slices.BinarySearchFunc(m.sorted, s, func(a, b *Server) int {
			return cmp.Or(cmp.Compare(a.Position, b.Position), cmp.Compare(a.ID, b.ID))
		})
		m.sorted = slices.Insert(m.sorted, at, s)
	}
	s.Heard = now
	if s.addAddrs(contact.Addrs) {
		m.touch(s)
	}
	return s
}

func (m *Map) touch(s *Server) { m.dirty[s.Position.Region()] = true }

// CloserPeers is a server's reply to FIND_NODE.
type CloserPeers struct {
	Target keyspace.Position
	// Named are the positions of all other servers in the reply, and Contacts
	// those of them that passed the DHT's filters.
	Named    []keyspace.Position
	Contacts []Contact
}

// Learn takes in a reply, and reports whether it named a new server.
func (m *Map) Learn(reporter *Server, t CloserPeers, now time.Time) (news bool) {
	if !m.fresh(reporter.referredAt, now) {
		reporter.referrals, reporter.referredAt = 0, now
	}
	whole := true
	for _, contact := range t.Contacts {
		known := m.Knows(contact.ID)
		if !known && reporter.referrals >= referralsPerReplica*m.Replication {
			whole = false
		} else if s := m.Add(contact, now); s != nil && !known {
			s.referrer, news = reporter, true
			reporter.referrals++
		}
	}
	if t.Target == reporter.Position {
		reporter.Asked = now
	}
	if zone, ok := t.covers(reporter.Position); ok && whole {
		if zone.Contains(reporter.Position) {
			reporter.Asked = now
		}
		m.cover(reporter.ID, zone, t.Target, now)
		m.explored = t.Target
	}
	return news
}

// covers returns the subtree in which the reply names all that the reporter
// knows and, by the shape of a routing table, all that there is. A reporter
// farther from the target than those it names has shown only a full bucket: a sample.
func (t CloserPeers) covers(reporter keyspace.Position) (keyspace.Prefix, bool) {
	farthest := keyspace.Bits
	for _, named := range t.Named {
		farthest = min(farthest, named.Shared(t.Target))
	}
	return t.Target.Prefix(farthest + 1), farthest < keyspace.Bits && reporter.Shared(t.Target) >= farthest
}

func (m *Map) fresh(at, now time.Time) bool { return !at.IsZero() && now.Sub(at).Abs() < m.Freshness }

// within returns those of the sorted servers that lie in zone.
func within(servers []*Server, zone keyspace.Prefix) []*Server {
	servers = servers[sort.Search(len(servers), func(i int) bool { return servers[i].Position >= zone.First }):]
	return servers[:sort.Search(len(servers), func(i int) bool { return servers[i].Position > zone.Last() })]
}

// Filter says whether a server may be chosen.
type Filter func(*Server) bool

func (m *Map) others(usable Filter) Filter {
	return func(s *Server) bool { return s != m.self && usable(s) }
}

// count stops at limit, so that its cost does not grow with the map.
func count(servers []*Server, usable Filter, limit int) (n int) {
	for _, s := range servers {
		if n == limit {
			break
		}
		if usable(s) {
			n++
		}
	}
	return n
}

// Count returns the number of usable servers, up to limit.
func (m *Map) Count(usable Filter, limit int) int { return count(m.sorted, m.others(usable), limit) }

// Closest returns the n usable servers closest to target, closest first.
func (m *Map) Closest(target keyspace.Position, usable Filter, n int) []*Server {
	usable = m.others(usable)
	servers := m.sorted
	for depth := 1; depth <= keyspace.Bits; depth++ {
		nearer := within(servers, target.Prefix(depth))
		if count(nearer, usable, n) < n {
			break
		}
		servers = nearer
	}
	servers = slices.DeleteFunc(slices.Clone(servers), func(s *Server) bool { return !usable(s) })
	slices.SortFunc(servers, func(a, b *Server) int { return cmp.Compare(a.Position^target, b.Position^target) })
	return servers[:min(n, len(servers))]
}

// Size estimates the number of servers in the network, dead ones included, from
// how dense they are where the map is likely to be whole. A new node takes longer
// to find its own neighbours than those of its first key.
func (m *Map) Size() int { return max(m.sizeAround(m.self.Position), m.sizeAround(m.explored)) }

func (m *Map) sizeAround(centre keyspace.Position) int {
	neighbours := m.Closest(centre, func(*Server) bool { return true }, m.Replication)
	if len(neighbours) < m.Replication {
		return m.Len()
	}
	share := float64(neighbours[len(neighbours)-1].Position^centre) / (1 << 64)
	return max(m.Len(), int(min(float64(m.Replication)/share, maxServers)))
}

// Landmark returns a known server in zone, or else the closest to it: its ID
// is a key that aims there. Living servers come first.
func (m *Map) Landmark(zone keyspace.Prefix) *Server {
	servers := within(m.sorted, zone)
	if i := slices.IndexFunc(servers, m.others((*Server).Healthy)); i >= 0 {
		return servers[i]
	}
	if closest := m.Closest(zone.First, func(*Server) bool { return true }, 1); len(closest) > 0 {
		return closest[0]
	}
	return nil
}

// Tidy forgets servers that are gone, and reports that are stale.
func (m *Map) Tidy(now time.Time) {
	crowded := len(m.byID) > maxServers*3/4
	m.sorted = slices.DeleteFunc(m.sorted, func(s *Server) bool {
		unnamed := s.Failures >= 2 && s.FailedAt.Sub(s.Heard) > m.Freshness
		silent := now.Sub(s.Heard) > forgetAfter && now.Sub(s.Answered) > forgetAfter
		if gone := unnamed || silent || crowded && s.Answered.IsZero(); !gone || s == m.self {
			return false
		}
		delete(m.byID, s.ID)
		m.touch(s)
		return true
	})
	m.prune(&m.coverage, now)
}

// Changes returns, by region, the records worth storing of each region that
// changed since the last call.
func (m *Map) Changes() map[int][]Record {
	changes := map[int][]Record{}
	for region, dirty := range m.dirty {
		if !dirty {
			continue
		}
		records := []Record{}
		for _, s := range within(m.sorted, keyspace.Region(region)) {
			if s.Failures > 0 || !s.Answered.IsZero() {
				records = append(records, s.Record)
			}
		}
		changes[region] = records
	}
	m.dirty = [keyspace.Regions]bool{}
	return changes
}

// Restore adds stored servers. Nothing is covered yet, so each part of the map
// is checked when it is next used.
func (m *Map) Restore(records []Record) {
	for _, record := range records {
		if s := m.Add(Contact{ID: record.ID}, record.Heard); s != nil {
			s.Record = record
		}
	}
}

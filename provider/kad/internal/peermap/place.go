package peermap

import (
	"time"

	"herald/provider/internal/keyspace"
)

// Placement says which server is due which keys.
type Placement struct {
	// Servers are in the order in which they were first chosen.
	Servers []*Server
	Shares  map[*Server]Spans
	// Gaps have to be explored before the remaining copies can be placed.
	Gaps []keyspace.Prefix
}

// Place gives each of the sorted keys to its Replication closest usable
// servers, as far as the map between the key and them is covered by reports
// made after since.
func (m *Map) Place(keys []keyspace.Key, usable Filter, since time.Time) Placement {
	p := placer{keys: keys, usable: m.remembered(m.others(usable))}
	checked := map[keyspace.Prefix]bool{}
	p.complete = func(zone keyspace.Prefix) bool {
		complete, ok := checked[zone]
		if !ok {
			before := len(p.Gaps)
			p.Gaps = m.Gaps(p.Gaps, zone, since)
			complete = len(p.Gaps) == before
			checked[zone] = complete
		}
		return complete
	}
	p.run(m)
	return p.Placement
}

// OwnShare returns the keys to which this node is among the closest servers.
func (m *Map) OwnShare(keys []keyspace.Key, usable Filter) Spans {
	p := placer{
		keys:     keys,
		usable:   func(s *Server) bool { return s == m.self || usable(s) },
		complete: func(keyspace.Prefix) bool { return true },
	}
	p.run(m)
	return p.Shares[m.self]
}

// remembered asks usable once for each server, however often a descent meets it.
func (m *Map) remembered(usable Filter) Filter {
	m.descents++
	return func(s *Server) bool {
		if s.judgedIn != m.descents {
			s.judgedIn, s.judgedUsable = m.descents, usable(s)
		}
		return s.judgedUsable
	}
}

// placer descends the keys and the servers together, bit by bit from the root.
// Keys that agree on the bits so far rank the subtrees so far alike, so each
// step serves a whole span of them.
type placer struct {
	Placement
	keys     []keyspace.Key
	usable   Filter
	complete func(keyspace.Prefix) bool
}

func (p *placer) run(m *Map) {
	p.Shares = map[*Server]Spans{}
	p.place(keyspace.Prefix{}, m.sorted, Span{0, len(p.keys)}, m.Replication, m.Quota())
}

// place finds `need` more servers in zone for keys that share zone.Depth bits
// with each other. It stops at an incomplete zone, which may hold enough itself.
//
// How many servers of a zone fit the quota is the same for every key. Which ones
// do is not, so a zone with too many of one IP group is descended further.
func (p *placer) place(zone keyspace.Prefix, servers []*Server, span Span, need int, quota Quota) {
	if span.From == span.To || need == 0 {
		return
	}
	all, trial := count(servers, p.usable, need+1), quota.fork()
	if zone.Depth == keyspace.Bits || all <= 1 || all <= need && trial.fill(servers, p.usable, need) == all {
		p.take(zone, servers, span, need, quota.fork())
		return
	}
	low, high := zone.Halves()
	lowServers := within(servers, low)
	zones, halves := [2]keyspace.Prefix{low, high}, [2][]*Server{lowServers, servers[len(lowServers):]}
	_, keysHigh := p.keys[span.From].Position.Prefix(zone.Depth).Halves()
	split := span.From + keyspace.Search(p.keys[span.From:span.To], keysHigh.First)

	for near, part := range [2]Span{{span.From, split}, {split, span.To}} {
		if part.From == part.To {
			continue
		}
		rest := quota.fork()
		found := rest.fill(halves[near], p.usable, need)
		if found < need && !p.complete(zones[near]) {
			continue
		}
		p.place(zones[near], halves[near], part, found, quota)
		p.place(zones[1-near], halves[1-near], part, need-found, rest)
	}
}

func (p *placer) take(zone keyspace.Prefix, servers []*Server, span Span, n int, quota Quota) {
	if !p.complete(zone) {
		return
	}
	for _, s := range servers {
		if n == 0 {
			break
		}
		if !p.usable(s) || !quota.Take(s) {
			continue
		}
		n--
		share, chosen := p.Shares[s]
		if !chosen {
			p.Servers = append(p.Servers, s)
		}
		p.Shares[s] = share.Add(span)
	}
}

package peermap

import (
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"herald/provider/internal/keyspace"
)

// Reporters is how many servers must have listed a subtree before the map is
// taken to be complete there.
const Reporters = 2

// coverageNode holds the reports that cover one subtree.
type coverageNode struct {
	halves  [2]*coverageNode
	reports [Reporters]report // newest first
	// settled is when asking stopped yielding more, with settledSize healthy servers known.
	settled     time.Time
	settledSize int
}

type report struct {
	id peer.ID
	at time.Time
}

func side(p keyspace.Position, depth int) int { return int(p >> (63 - depth) & 1) }

func (m *Map) node(zone keyspace.Prefix) *coverageNode {
	node := &m.coverage
	for depth := range zone.Depth {
		half := &node.halves[side(zone.First, depth)]
		if *half == nil {
			*half = &coverageNode{}
		}
		node = *half
	}
	return node
}

// holdsAtMost reports whether no more than limit healthy servers are known in zone.
func (m *Map) holdsAtMost(zone keyspace.Prefix, limit int) bool {
	return count(within(m.sorted, zone), m.others((*Server).Healthy), limit+1) <= limit
}

// cover counts a server's report for as much of zone as one reply can list.
func (m *Map) cover(id peer.ID, zone keyspace.Prefix, target keyspace.Position, now time.Time) {
	for zone.Depth < keyspace.Bits && !m.holdsAtMost(zone, m.Replication) {
		zone = target.Prefix(zone.Depth + 1)
	}
	reports := &m.node(zone).reports
	if reports[0].id != id {
		copy(reports[1:], reports[:])
	}
	reports[0] = report{id, now}
}

// Settle takes the map as complete in a zone where there are too few to ask.
func (m *Map) Settle(zone keyspace.Prefix, now time.Time) {
	node := m.node(zone)
	node.settled = now
	node.settledSize = count(within(m.sorted, zone), m.others((*Server).Healthy), maxServers)
}

// Uncover has every part of the map checked again when it is next used.
func (m *Map) Uncover() { m.coverage = coverageNode{} }

// Gaps appends the largest subtrees of zone in which the map may lack servers,
// going by the reports made after since.
func (m *Map) Gaps(gaps []keyspace.Prefix, zone keyspace.Prefix, since time.Time) []keyspace.Prefix {
	return m.gaps(gaps, &m.coverage, keyspace.Prefix{}, zone, "", since)
}

// gaps descends to zone and then through it. A report for a subtree counts
// for all below it: first is the one met so far, and a second completes the pair.
func (m *Map) gaps(gaps []keyspace.Prefix, node *coverageNode, at, zone keyspace.Prefix, first peer.ID, since time.Time) []keyspace.Prefix {
	if node == nil {
		if at.Depth < zone.Depth {
			return append(gaps, zone)
		}
		return append(gaps, at)
	}
	// A subtree's coverage ends once more servers turn up in it than the reports allowed for.
	if node.settled.After(since) && m.holdsAtMost(at, max(node.settledSize, m.Replication)) {
		return gaps
	}
	if node.reports[0].at.After(since) && m.holdsAtMost(at, m.Replication) {
		for _, w := range node.reports {
			if !w.at.After(since) || w.id == first {
				continue
			}
			if first != "" {
				return gaps
			}
			first = w.id
		}
	}
	if at.Depth < zone.Depth {
		return m.gaps(gaps, node.halves[side(zone.First, at.Depth)], zone.First.Prefix(at.Depth+1), zone, first, since)
	}
	if at.Depth == keyspace.Bits {
		return append(gaps, at)
	}
	low, high := at.Halves()
	before := len(gaps)
	gaps = m.gaps(gaps, node.halves[0], low, zone, first, since)
	gaps = m.gaps(gaps, node.halves[1], high, zone, first, since)
	if len(gaps) == before+2 && gaps[before] == low && gaps[before+1] == high {
		return append(gaps[:before], at)
	}
	return gaps
}

// prune drops stale subtrees, and reports whether node holds anything fresh.
func (m *Map) prune(node *coverageNode, now time.Time) bool {
	// A batch goes by the reports that were fresh when it began, so more is kept.
	recent := func(at time.Time) bool { return !at.After(now) && now.Sub(at) < m.Freshness+time.Hour }
	useful := recent(node.settled) || recent(node.reports[0].at)
	for i, half := range node.halves {
		if half != nil && m.prune(half, now) {
			useful = true
		} else {
			node.halves[i] = nil
		}
	}
	return useful
}

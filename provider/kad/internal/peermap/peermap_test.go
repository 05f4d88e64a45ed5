package peermap

import (
	"cmp"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"

	"herald/provider/internal/keyspace"
)

var (
	now   = time.Date(2026, time.March, 1, 0, 0, 0, 0, time.UTC)
	since = now.Add(-time.Minute)
	root  = keyspace.Prefix{}
)

func newMap(replication int) *Map {
	return New(Options{Self: "self", Replication: replication, Freshness: time.Hour, MaxBackoff: 6 * time.Hour})
}

func randomKey(random *rand.Rand, within keyspace.Prefix) keyspace.Key {
	for {
		if key := keyspace.NewKey(binary.BigEndian.AppendUint64(nil, random.Uint64())); within.Contains(key.Position) {
			return key
		}
	}
}

func randomPrefix(random *rand.Rand) keyspace.Prefix {
	return keyspace.Position(random.Uint64()).Prefix(random.IntN(2) * random.IntN(7))
}

func bruteForce(servers []*Server, target keyspace.Position, n int) []*Server {
	servers = slices.DeleteFunc(slices.Clone(servers), func(s *Server) bool { return !s.Healthy() })
	slices.SortFunc(servers, func(a, b *Server) int { return cmp.Compare(a.Position^target, b.Position^target) })
	return servers[:min(n, len(servers))]
}

func holds(spans Spans, i int) bool {
	return slices.ContainsFunc(spans, func(s Span) bool { return s.From <= i && i < s.To })
}

// Keys confined to a deep prefix are the case that stock's sweep gets wrong: it
// walks the servers from the region's depth and the keys from the root.
func TestPlacementMatchesBruteForce(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	for round := range 120 {
		m := newMap([]int{20, 20, 3}[round%3])
		serversIn, keysIn, dead := randomPrefix(random), randomPrefix(random), random.Float64()*float64(round%2)
		for range []int{1, 2, 19, 20, 21, 60, 300}[round%7] {
			if s := m.Add(Contact{ID: peer.ID(randomKey(random, serversIn).Hash)}, now); random.Float64() < dead {
				m.Failed(s, now)
			}
		}
		m.Settle(root, now)
		keys := make([]keyspace.Key, 1+random.IntN(60))
		for i := range keys {
			keys[i] = randomKey(random, keysIn)
		}
		slices.SortFunc(keys, keyspace.Compare)

		placement, own := m.Place(keys, (*Server).Healthy, since), m.OwnShare(keys, (*Server).Healthy)
		require.Empty(t, placement.Gaps)
		for i, key := range keys {
			want := bruteForce(m.Servers(), key.Position, m.Replication)
			got := slices.DeleteFunc(slices.Clone(placement.Servers), func(s *Server) bool { return !holds(placement.Shares[s], i) })
			require.Len(t, got, len(want))
			require.True(t, slices.Equal(want, bruteForce(got, key.Position, len(got))), "round %d", round)
			require.True(t, slices.Equal(want, m.Closest(key.Position, (*Server).Healthy, m.Replication)))
			require.Equal(t, slices.Contains(bruteForce(m.sorted, key.Position, m.Replication), m.self), holds(own, i))
		}
	}
}

func TestSpansMatchASet(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 0))
	build := func() (spans Spans, set uint64) {
		for range random.IntN(8) {
			from, length := random.IntN(56), random.IntN(8)
			spans, set = spans.Add(Span{from, from + length}), set|(1<<length-1)<<from
		}
		return spans, set
	}
	bitsOf := func(spans Spans) (set uint64) {
		for i, span := range spans {
			require.True(t, span.From < span.To && (i == 0 || spans[i-1].To < span.From))
			set |= (1<<(span.To-span.From) - 1) << span.From
		}
		return set
	}
	for range 2000 {
		a, inA := build()
		b, inB := build()
		require.Equal(t, inA, bitsOf(a))
		require.Equal(t, inA&^inB, bitsOf(a.Without(b)))
		require.Equal(t, min(5, a.Len()), a.Head(5).Len())
	}
}

func TestOneReportIsNotEnough(t *testing.T) {
	random, m := rand.New(rand.NewPCG(3, 0)), newMap(20)
	low, high := root.Halves()
	first := m.Add(Contact{ID: peer.ID(randomKey(random, low).Hash)}, now)
	second := m.Add(Contact{ID: peer.ID(randomKey(random, low).Hash)}, now)
	closerPeers := CloserPeers{Target: first.Position, Named: []keyspace.Position{high.First}}

	m.Learn(first, closerPeers, now)
	m.Learn(first, closerPeers, now)
	require.Equal(t, []keyspace.Prefix{root}, m.Gaps(nil, root, since))
	require.Empty(t, m.Place([]keyspace.Key{randomKey(random, low)}, (*Server).Healthy, since).Shares)

	m.Learn(second, closerPeers, now)
	require.Equal(t, []keyspace.Prefix{high}, m.Gaps(nil, root, since))
	require.Equal(t, []keyspace.Prefix{root}, m.Gaps(nil, root, now), "stale word still counted")

	for range 20 {
		m.Add(Contact{ID: peer.ID(randomKey(random, low).Hash)}, now)
	}
	require.Equal(t, []keyspace.Prefix{root}, m.Gaps(nil, root, since), "word that is known to be incomplete still counted")
}

func TestAServerCanInventOnlySoManyNeighbours(t *testing.T) {
	random, m := rand.New(rand.NewPCG(4, 0)), newMap(20)
	liar := m.Add(Contact{ID: "liar"}, now)
	for range 100 {
		var closerPeers CloserPeers
		for range 20 {
			closerPeers.Contacts = append(closerPeers.Contacts, Contact{ID: peer.ID(randomKey(random, root).Hash)})
		}
		m.Learn(liar, closerPeers, now)
	}
	require.Equal(t, 1+referralsPerReplica*20, m.Len())
}

func TestBackoffGrowsAndANewAddressEndsIt(t *testing.T) {
	m, at := newMap(20), now
	s := m.Add(Contact{ID: "server", Addrs: []string{"wrong"}}, at)
	for _, pause := range []time.Duration{30 * time.Second, 2 * time.Minute, 8 * time.Minute, 32 * time.Minute, 128 * time.Minute, m.MaxBackoff} {
		m.Failed(s, at)
		m.Failed(s, at)
		at = at.Add(pause)
		require.True(t, m.BackingOff(s, at.Add(-time.Second)))
		require.False(t, m.BackingOff(s, at))
	}
	m.Failed(s, at)
	m.Add(Contact{ID: "server", Addrs: []string{"wrong"}}, at)
	require.True(t, m.BackingOff(s, at))
	m.Add(Contact{ID: "server", Addrs: []string{"right"}}, at)
	require.False(t, m.BackingOff(s, at))

	m.Answered(s, "right", at)
	for i := range 30 {
		m.Add(Contact{ID: "server", Addrs: []string{string(rune('a' + i))}}, at)
	}
	require.Len(t, s.Addrs, maxAddrs)
	require.Equal(t, "right", s.Addrs[0])
}

package peermap

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"

	"herald/provider/internal/keyspace"
)

func TestPlacementLimitsIPGroupsAsBruteForceDoes(t *testing.T) {
	for seed := range uint64(60) {
		random, at := rand.New(rand.NewPCG(seed, 0)), time.Unix(1e9, 0)
		options := Options{Self: "self", Replication: 1 + random.IntN(20), MaxPerGroup: 1 + random.IntN(3), GroupOf: func(addr string) string { return addr }}
		m, groups := New(options), 1+random.IntN(30)
		for i := range 1 + random.IntN(150) {
			m.Add(Contact{ID: peer.ID(fmt.Sprint(seed, i)), Addrs: []string{fmt.Sprint(random.IntN(groups))}}, at)
		}
		m.Settle(keyspace.Prefix{}, at)
		keys := make([]keyspace.Key, 100)
		for i := range keys {
			keys[i] = randomKey(random, keyspace.Prefix{})
		}
		slices.SortFunc(keys, keyspace.Compare)

		placement := m.Place(keys, (*Server).Healthy, at.Add(-time.Hour))
		require.Empty(t, placement.Gaps)
		for i, key := range keys {
			chosen, members := 0, map[string]int{}
			for _, s := range bruteForce(m.Servers(), key.Position, m.Len()) {
				due := chosen < options.Replication && members[s.Addrs[0]] < options.MaxPerGroup
				if due {
					chosen++
					members[s.Addrs[0]]++
				}
				require.Equal(t, due, holds(placement.Shares[s], i), "seed %d", seed)
			}
		}
	}
}

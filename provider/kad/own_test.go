package kad_test

import (
	"slices"
	"testing"

	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/testswarm"
)

func (n *node) holdsOwnRecord(t *testing.T, key multihash.Multihash) bool {
	t.Helper()
	providers, err := n.client.ProviderStore().GetProviders(t.Context(), key)
	require.NoError(t, err)
	return len(providers) > 0
}

func TestOwnRecordsAreStoredOnlyWhereTheNodeIsAmongTheClosest(t *testing.T) {
	swarm := testswarm.New(t, testswarm.Config{Servers: 50, DiscardRecords: true})
	n := startNode(t, swarm.NewClient(t, noRefresh...))
	keys := makeKeys(t, 0, 200)
	n.provide(t, keys)
	require.False(t, slices.ContainsFunc(keys, func(key multihash.Multihash) bool { return n.holdsOwnRecord(t, key) }), "a client stored a record")

	n.client.Host().SetStreamHandler(testswarm.WAN, func(stream network.Stream) { _ = stream.Reset() })
	n.provide(t, keys)
	everyone := []peer.ID{n.id}
	for _, server := range swarm.Servers() {
		everyone = append(everyone, server.Info.ID)
	}
	for _, key := range keys {
		closest := kbucket.SortClosestPeers(everyone, kbucket.ConvertKey(string(key)))[:20]
		require.Equal(t, slices.Contains(closest, n.id), n.holdsOwnRecord(t, key))
	}
}

func TestVerifyCountsTheServersThatHoldTheRecord(t *testing.T) {
	swarm := testswarm.New(t, testswarm.Config{Servers: 30})
	n := startNode(t, swarm.NewClient(t, noRefresh...))
	keys := makeKeys(t, 0, 2)
	n.provide(t, keys[:1])
	require.NoError(t, swarm.Kill(testswarm.Refuse, swarm.Closest(keys[0])[:3]...))
	for i, want := range []int{17, 0} {
		holders, asked, err := n.Verify(t.Context(), "wan", keys[i])
		require.NoError(t, err)
		require.Equal(t, [2]int{want, 20}, [2]int{holders, asked})
	}
}

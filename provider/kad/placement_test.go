package kad_test

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"herald/internal/testkit/longtest"
	"herald/internal/testkit/testswarm"
)

func TestKeysReachTheClosestServers(t *testing.T) {
	longtest.Mark(t)
	for _, config := range []testswarm.Config{
		{Servers: 1}, {Servers: 2}, {Servers: 19}, {Servers: 21}, {Servers: 150}, {Servers: 60, Prefix: "01101001"},
	} {
		t.Run(fmt.Sprintf("%d servers under %q", config.Servers, config.Prefix), func(t *testing.T) {
			config.DiscardRecords = true
			swarm := testswarm.New(t, config)
			n := startNode(t, swarm.NewClient(t))
			keys := makeKeys(t, 0, 400)
			n.provide(t, keys)

			placement := swarm.Placement(n.id, keys)
			t.Logf("%v; %+v", placement, swarm.Traffic(n.id))
			require.InDelta(t, 1, placement.Coverage, 0)
			require.GreaterOrEqual(t, placement.Precision, 0.99)
			stats := n.Reports()[0].Stats
			require.Equal(t, swarm.Traffic(n.id).Records, stats.Operations.Past.RecordsProvided)
			require.EqualValues(t, len(keys), stats.Operations.Past.KeysProvided)
			require.InDelta(t, placement.MeanHolders, stats.Network.AvgHolders, 0.001)
		})
	}
}

func TestDeadServersAreReplaced(t *testing.T) {
	swarm := testswarm.New(t, testswarm.Config{Servers: 200, DiscardRecords: true})
	dead := rand.New(rand.NewPCG(1, 1)).Perm(200)[:90]
	require.NoError(t, swarm.Kill(testswarm.Refuse, dead[:45]...))
	require.NoError(t, swarm.Kill(testswarm.Silent, dead[45:]...))
	n := startNode(t, swarm.NewClient(t), func(s *setup) { s.dht.SendTimeout = 15 * time.Second })
	keys := makeKeys(t, 0, 500)
	n.provide(t, keys)

	placement := swarm.Placement(n.id, keys)
	t.Logf("%v; %+v", placement, swarm.Traffic(n.id))
	require.GreaterOrEqual(t, placement.Coverage, 0.98)
	require.GreaterOrEqual(t, placement.Precision, 0.98)
	require.GreaterOrEqual(t, placement.MinHolders, 20)
}

func TestFewKeysExploreFewNeighbourhoods(t *testing.T) {
	swarm := testswarm.New(t, testswarm.Config{Servers: 250, DiscardRecords: true})
	n := startNode(t, swarm.NewClient(t, noRefresh...))
	keys := makeKeys(t, 0, 2)
	n.provide(t, keys)

	require.InDelta(t, 1, swarm.Placement(n.id, keys).Coverage, 0)
	require.Less(t, swarm.Traffic(n.id).AcceptedConnections, int64(80))
}

package kad_test

import (
	"context"
	"sync/atomic"
	"testing"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/testswarm"
)

// walledHost keeps its connections, and makes no new one while blocked.
type walledHost struct {
	host.Host
	blocked atomic.Bool
}

func (h *walledHost) Connect(ctx context.Context, server peer.AddrInfo) error {
	if h.blocked.Load() {
		return context.DeadlineExceeded
	}
	return h.Host.Connect(ctx, server)
}

func TestKeysSentWhileDialsFailedReachTheirServersAfterwards(t *testing.T) {
	swarm := testswarm.New(t, testswarm.Config{Servers: 60})
	client := swarm.NewClient(t, noRefresh...)
	walled := &walledHost{Host: client.Host()}
	walled.blocked.Store(true)
	n := startNode(t, client, func(s *setup) { s.host = walled })
	keys := makeKeys(t, 0, 100)

	n.provide(t, keys)
	require.Less(t, swarm.Placement(n.id, keys).Coverage, 0.5)
	require.Contains(t, n.Reports()[0].Upkeep, "no new connection")

	walled.blocked.Store(false)
	eventually(t, "the keys are on their closest servers", func() bool {
		n.target.CheckDialOutage(t.Context())
		return swarm.Placement(n.id, keys).Coverage >= 0.99
	})
	require.Empty(t, n.Reports()[0].Upkeep)
}

package sender

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"herald/internal/testkit/virtualtime"
	"herald/provider"
	"herald/provider/kad/internal/peermap"
)

// cramped is a pair in which the node has no room to dial choosy, who takes all.
type cramped struct {
	pair
	full atomic.Bool
}

func (c *cramped) Open(_ context.Context, server peermap.Contact, _ OpenOptions) (Conn, error) {
	if server.ID == choosy && c.full.Load() {
		return nil, ErrShortage
	}
	return pairConn(willing), nil
}

func TestALastingShortageStopsNothingAndIsMadeGood(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		network := &cramped{}
		network.full.Store(true)
		c := New(Config{Network: network, Self: "self", Replication: 2, ConnsPerBatch: 2, SendTimeout: time.Minute})
		receipt, err := c.Deliver(t.Context(), provider.Batch{Keys: oneKey})
		require.NoError(t, err)
		require.Equal(t, 1, receipt.Holders)
		require.ErrorIs(t, c.DialOutage(), errStarved)
		require.Equal(t, 2, c.Survey().Usable, "the server was blamed")

		network.full.Store(false)
		c.CheckDialOutage(t.Context())
		require.NoError(t, c.DialOutage())
		require.Contains(t, c.Survey().Resend, oneKey[0].Position.Region())
	})
}

package netsim_test

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"herald/internal/testkit/longtest"
	"herald/internal/testkit/virtualtime"
	"herald/provider/internal/keyspace"
	"herald/provider/kad/internal/netsim"
	"herald/provider/kad/internal/peermap"
	"herald/provider/kad/internal/sender"
)

// valueNetwork counts the requests for value records, and confirms each.
type valueNetwork struct {
	*netsim.Network
	gets, puts atomic.Int64
}

func (n *valueNetwork) Open(ctx context.Context, server peermap.Contact, options sender.OpenOptions) (sender.Conn, error) {
	conn, err := n.Network.Open(ctx, server, options)
	return valueConn{conn, n}, err
}

type valueConn struct {
	sender.Conn
	network *valueNetwork
}

func (c valueConn) Exchange(ctx context.Context, request sender.Request) (sender.Reply, error) {
	reply, err := c.Conn.Exchange(ctx, request)
	switch {
	case err != nil:
	case request.Get != nil:
		c.network.gets.Add(1)
		reply.Taken = 1
	case request.Put != nil:
		c.network.puts.Add(1)
		reply.Taken = 1
	}
	return reply, err
}

// TestTenThousandNamesNeedNoWalkEach reads and writes each region in its slot, as
// the republisher of IPNS names does with those that it follows.
func TestTenThousandNamesNeedNoWalkEach(t *testing.T) {
	longtest.Mark(t)
	const names, period = 10_000, 4 * time.Hour
	var regions [keyspace.Regions][]keyspace.Key
	for i := range names {
		key := keyspace.NewKey(fmt.Append(nil, "/ipns/", i))
		regions[key.Position.Region()] = append(regions[key.Position.Region()], key)
	}
	virtualtime.Test(t, func(t *testing.T) {
		network := &valueNetwork{Network: netsim.New(netsim.Config{Peers: 1000, Undialable: 0.3, Seed: 1, Duration: 2 * period})}
		target := sender.New(sender.Config{
			Network: network, Self: netsim.Self, Replication: netsim.Replication,
			Interval: interval, ConnsPerBatch: 20, SendTimeout: 10 * time.Second,
		})
		began := time.Now()
		for region, keys := range regions {
			time.Sleep(time.Until(began.Add(period / keyspace.Regions * time.Duration(region))))
			slices.SortFunc(keys, keyspace.Compare)
			require.NoError(t, target.Get(t.Context(), keys, func(_, _ []byte) {}))
			holders, err := target.Put(t.Context(), keys, nil)
			require.NoError(t, err)
			require.GreaterOrEqual(t, slices.Min(holders), netsim.Replication)
		}
		tally := network.Tally()
		t.Logf("%d FIND_NODE, %d dials, %d GET_VALUE, %d PUT_VALUE in %s", tally.FindNode, tally.Dials, network.gets.Load(), network.puts.Load(), time.Since(began))
		require.Less(t, time.Since(began), period)
		require.Less(t, tally.FindNode, names/2, "a walk takes dozens")
		require.Less(t, tally.Dials, keyspace.Regions*3*netsim.Replication, "dials follow the regions, not the names")
		require.Less(t, network.gets.Load()+network.puts.Load(), int64(2*names*(netsim.Replication+2)))
	})
}

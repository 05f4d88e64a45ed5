package sender

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/virtualtime"
	"herald/provider"
	"herald/provider/internal/keyspace"
	"herald/provider/kad/internal/peermap"
)

const willing, choosy peer.ID = "willing", "choosy"

// pair is a network of two servers, of which choosy takes no provider record.
type pair struct {
	// down is set while choosy cannot be dialed.
	down  atomic.Bool
	dials atomic.Int64
}

func (*pair) Seeds() (seeds []Seed) {
	for _, id := range []peer.ID{willing, choosy} {
		seeds = append(seeds, Seed{ID: id, Connected: true, Addrs: func() []string { return nil }})
	}
	return seeds
}

func (p *pair) Open(_ context.Context, server peermap.Contact, _ OpenOptions) (Conn, error) {
	if server.ID == choosy {
		if p.dials.Add(1); p.down.Load() {
			return nil, ErrDial
		}
	}
	return pairConn(server.ID), nil
}

type pairConn peer.ID

func (pairConn) Addr() string { return "" }
func (pairConn) Close()       {}

func (c pairConn) Exchange(_ context.Context, request Request) (Reply, error) {
	switch {
	case request.Put != nil:
		return Reply{Taken: 1}, nil
	case len(request.Announce) > 0 && peer.ID(c) == choosy:
		return Reply{}, ErrReset
	}
	return Reply{Taken: len(request.Announce)}, nil
}

var oneKey = []keyspace.Key{keyspace.NewKey([]byte("key"))}

// shunningChoosy returns a sender that has backed off from choosy for over half an hour.
func shunningChoosy(t *testing.T, network *pair) *Sender {
	c := New(Config{Network: network, Self: "self", Replication: 2, ConnsPerBatch: 2, SendTimeout: time.Minute})
	for _, pause := range []time.Duration{0, time.Minute, 3 * time.Minute, 10 * time.Minute} {
		time.Sleep(pause)
		receipt, err := c.Deliver(t.Context(), provider.Batch{Keys: oneKey})
		require.NoError(t, err)
		require.Equal(t, 1, receipt.Holders)
	}
	return c
}

func holdersOfValue(t *testing.T, c *Sender) int {
	held, err := c.Put(t.Context(), oneKey, map[string][]byte{"key": {1}})
	require.NoError(t, err)
	return held[0]
}

func TestValuesGoToAServerThatRefusesProviderRecords(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		c := shunningChoosy(t, &pair{})
		restarted := New(c.config)
		for _, records := range c.Tidy() {
			restarted.Restore(records)
		}
		require.Equal(t, 2, holdersOfValue(t, c))
		require.Equal(t, 2, holdersOfValue(t, restarted))
	})
}

func TestValuesSkipAServerOnlyForItsOwnSilences(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		network := &pair{}
		c := shunningChoosy(t, network)
		network.down.Store(true)
		require.Equal(t, 1, holdersOfValue(t, c))
		dials := network.dials.Load()
		require.Equal(t, 1, holdersOfValue(t, c))
		require.Equal(t, dials, network.dials.Load())

		network.down.Store(false)
		time.Sleep(time.Minute)
		require.Equal(t, 2, holdersOfValue(t, c))
	})
}

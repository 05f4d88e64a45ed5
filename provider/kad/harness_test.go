package kad_test

import (
	"context"
	"encoding/binary"
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/namespace"
	dssync "github.com/ipfs/go-datastore/sync"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/testswarm"
	"herald/provider"
	"herald/provider/kad"
)

// patience only keeps a broken test from hanging.
const patience = 2 * time.Minute

// noRefresh keeps the look-ups of kad-dht itself out of the counts.
var noRefresh = []dht.Option{dht.DisableAutoRefresh()}

// node is a provider on a kad-dht client of a swarm.
type node struct {
	*provider.Provider
	client *dht.IpfsDHT
	target *kad.DHT
	dialer *kad.Dialer
	id     peer.ID
}

type setup struct {
	host     host.Host
	limits   kad.Limits
	dht      kad.Config
	provider provider.Config
}

func startNode(t *testing.T, client *dht.IpfsDHT, adjust ...func(*setup)) *node {
	t.Helper()
	ds := dssync.MutexWrap(datastore.NewMapDatastore())
	s := setup{host: client.Host(), dht: kad.ConfigFor(client, testswarm.WAN), provider: provider.DefaultConfig()}
	s.provider.Datastore = namespace.Wrap(ds, datastore.NewKey("provider"))
	s.dht.SendTimeout = time.Minute // so that a busy machine does not pass for a dead server
	for _, change := range adjust {
		change(&s)
	}
	n := &node{client: client, id: client.PeerID(), dialer: kad.NewDialer(s.host, s.limits)}
	s.dht.Dialer, s.dht.Interval = n.dialer, s.provider.Interval
	var err error
	n.target, err = kad.New(t.Context(), s.dht)
	require.NoError(t, err)
	s.provider.Destinations = n.target.Destinations("wan", nil)
	n.Provider, err = provider.New(t.Context(), s.provider)
	require.NoError(t, err)
	n.Start(provider.Sources{})
	t.Cleanup(func() { n.stop(t) })
	return n
}

func (n *node) stop(t *testing.T) {
	t.Helper()
	require.NoError(t, n.Close())
	require.NoError(t, n.target.Close())
	require.NoError(t, n.dialer.Close())
}

// provide returns when the provider says that it has all receipts.
func (n *node) provide(t *testing.T, keys []multihash.Multihash) {
	t.Helper()
	require.NoError(t, n.StartProviding(true, keys...))
	n.wait(t)
}

func (n *node) wait(t *testing.T) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	require.NoError(t, n.Wait(ctx, nil, nil))
}

func makeKeys(t *testing.T, from, count int) []multihash.Multihash {
	t.Helper()
	keys := make([]multihash.Multihash, count)
	for i := range keys {
		var err error
		keys[i], err = multihash.Sum(binary.AppendUvarint(nil, uint64(from+i)), multihash.SHA2_256, -1)
		require.NoError(t, err)
	}
	return keys
}

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	require.Eventually(t, condition, patience, 20*time.Millisecond, what)
}

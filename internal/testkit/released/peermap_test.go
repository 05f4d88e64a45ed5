package released

import (
	"bytes"
	"fmt"
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p-kad-dht/amino"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"
	"github.com/multiformats/go-multiaddr"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/virtualtime"
	"herald/provider"
	"herald/provider/kad"
)

const (
	peerMapFile = "peers.gob.zst"
	servers     = 8
)

// startServers returns a client and servers that are the same in each run. The
// servers know nobody, so the client finds only those that it knows already.
func startServers(t *testing.T) (client host.Host, infos []peer.AddrInfo) {
	network := mocknet.New()
	t.Cleanup(func() { _ = network.Close() })
	add := func(number byte) host.Host {
		key, _, err := crypto.GenerateEd25519Key(bytes.NewReader(bytes.Repeat([]byte{number}, 32)))
		require.NoError(t, err)
		h, err := network.AddPeer(key, multiaddr.StringCast(fmt.Sprint("/ip4/127.0.0.1/tcp/", 4000+int(number))))
		require.NoError(t, err)
		return h
	}
	client = add(servers)
	for number := range byte(servers) {
		h := add(number)
		server, err := dht.New(h, dht.Mode(dht.ModeServer), dht.DisableAutoRefresh())
		require.NoError(t, err)
		t.Cleanup(func() { _ = server.Close() })
		infos = append(infos, *host.InfoFromHost(h))
	}
	require.NoError(t, network.LinkAll())
	return client, infos
}

// announceToAll requires that a key reaches every server.
func announceToAll(t *testing.T, client host.Host, seeds []peer.AddrInfo, peerMap datastore.Batching) {
	for _, seed := range seeds {
		require.NoError(t, client.Connect(t.Context(), seed))
	}
	dialer := kad.NewDialer(client, kad.Limits{})
	defer dialer.Close()
	target, err := kad.New(t.Context(), kad.Config{
		Dialer: dialer, Protocol: amino.ProtocolID, Datastore: peerMap, Replication: 20, ConnsPerWorker: 20,
		RecordLifetime: amino.DefaultProvideValidity, Interval: amino.DefaultReprovideInterval, SendTimeout: 10 * time.Second,
		Seeds: func() []peer.ID { return peer.AddrInfosToIDs(seeds) }, Addrs: client.Addrs,
	})
	require.NoError(t, err)
	defer target.Close()

	config := provider.DefaultConfig()
	config.Datastore, config.Destinations = blobs{}.datastore(t), target.Destinations("dht", nil)
	p, err := provider.New(t.Context(), config)
	require.NoError(t, err)
	defer p.Close()
	p.Start(provider.Sources{})
	require.NoError(t, p.ProvideOnce(asked[0]))
	time.Sleep(time.Minute)
	holders, _, err := target.Verify(t.Context(), asked[0])
	require.NoError(t, err)
	require.Equal(t, servers, holders)
}

func TestPinPeerMap(t *testing.T) {
	pinning(t)
	virtualtime.Test(t, func(t *testing.T) {
		client, infos := startServers(t)
		peerMap := blobs{}.datastore(t)
		announceToAll(t, client, infos, peerMap)
		dump(t, peerMap).pin(t, peerMapFile)
	})
}

func TestPeerMapLeadsFromOneServerToAll(t *testing.T) {
	forEachRelease(t, func(t *testing.T, dir string) {
		virtualtime.Test(t, func(t *testing.T) {
			time.Sleep(time.Hour)
			client, infos := startServers(t)
			announceToAll(t, client, infos[:1], readBlobs(t, dir, peerMapFile).datastore(t))
		})
	})
}

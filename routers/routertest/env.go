package routertest

import (
	"testing"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/ipfs/kubo/config"
	"github.com/libp2p/go-libp2p"
	record "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"herald/configschema"
	"herald/routers"
)

// NewEnv returns a node on loopback, with no peers and no sweeping provider,
// that lasts as long as the test.
func NewEnv(t testing.TB) routers.Env {
	h, err := libp2p.New(libp2p.Transport(tcp.NewTCPTransport), libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"), libp2p.DisableMetrics())
	require.NoError(t, err)
	t.Cleanup(func() { h.Close() })
	return routers.Env{
		Node:             configschema.Node{Config: new(config.Config)},
		Host:             h,
		Key:              h.Peerstore().PrivKey(h.ID()),
		Datastore:        dssync.MutexWrap(datastore.NewMapDatastore()),
		Validator:        record.NamespacedValidator{"pk": record.PublicKeyValidator{}, "ipns": ipns.Validator{KeyBook: h.Peerstore()}},
		AnnounceAddrs:    h.Addrs,
		UserAgent:        "routertest",
		LoopbackIsPublic: true,
	}
}

func cidOf(t testing.TB, text string) cid.Cid {
	hash, err := multihash.Sum([]byte(text), multihash.SHA2_256, -1)
	require.NoError(t, err)
	return cid.NewCidV1(cid.Raw, hash)
}

// newName returns a new identity with an IPNS record.
func newName(t testing.TB) (id peer.ID, key string, value []byte) {
	private, _, err := crypto.GenerateEd25519Key(nil)
	require.NoError(t, err)
	id, err = peer.IDFromPrivateKey(private)
	require.NoError(t, err)
	signed, err := ipns.NewRecord(private, path.FromCid(cidOf(t, "named")), 1, time.Now().Add(time.Hour), time.Minute)
	require.NoError(t, err)
	value, err = ipns.MarshalRecord(signed)
	require.NoError(t, err)
	return id, string(ipns.NameFromPeer(id).RoutingKey()), value
}

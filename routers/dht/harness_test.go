package dht

import (
	"bufio"
	"encoding/json"
	"fmt"
	"maps"
	"sync"
	"testing"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/go-cid"
	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	record "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/protodelim"

	"herald/configschema"
	"herald/internal/testkit/testswarm"
	"herald/routers"
	"herald/routers/routertest"
)

const acme = "/acme/kad/1.0.0"

type object = map[string]any

func with(base, more object) object {
	merged := maps.Clone(base)
	maps.Copy(merged, more)
	return merged
}

// load checks a config whose methods all go to a group of the DHTs given, or, if
// some are named, only those.
func load(t testing.TB, rest, dhts object, methods ...configschema.Method) (*configschema.Plan, configschema.Problems) {
	all, children := object{"off": object{"Type": "off"}}, []object{{"RouterName": "off"}}
	for name, params := range dhts {
		all[name] = object{"Type": "dht", "Parameters": params}
		children = append(children, object{"RouterName": name, "Timeout": rest["timeout"]})
	}
	all["group"] = object{"Type": "group", "Parameters": object{"Routers": children}}
	assigned := object{}
	for _, method := range configschema.Methods() {
		assigned[string(method)] = object{"RouterName": "off"}
	}
	if len(methods) == 0 {
		methods = configschema.Methods()
	}
	for _, method := range methods {
		assigned[string(method)] = object{"RouterName": "group"}
	}
	config := with(object{"Routing": object{"Type": "custom", "Routers": all, "Methods": assigned}}, rest)
	delete(config, "timeout")
	text, err := json.Marshal(config)
	require.NoError(t, err)
	return configschema.Load(text, configschema.Options{Types: []configschema.Type{
		Type().Schema,
		{Name: "off"},
		{Name: "group", Fields: []configschema.Field{{Name: "Routers", Kind: configschema.Children}}},
	}})
}

// start runs a router, by default a client of acme, until the test ends.
func start(t *testing.T, env routers.Env, params object) *router {
	t.Helper()
	params = with(object{"ProtocolPrefix": "/acme", "PublicIPNetwork": true, "Mode": "client"}, params)
	methods := []configschema.Method{configschema.FindPeers}
	if env.Sweep != nil {
		methods = nil
	}
	plan, problems := load(t, nil, object{"d": params}, methods...)
	require.NoError(t, problems.Err())
	var spec routers.Spec
	for _, r := range plan.Routers {
		if r.Name == "d" {
			spec.Router = r
		}
	}
	built, err := Type().Build(t.Context(), env, spec)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, built.Close()) })
	require.NoError(t, built.Bootstrap(t.Context()))
	return built.(*router)
}

func newSwarm(t *testing.T, servers, replication int) *testswarm.Swarm {
	return testswarm.New(t, testswarm.Config{Servers: servers, Replication: replication, Protocol: acme, Seed: 1})
}

// join starts a router on a new host, and lets it fill its table from a swarm.
func join(t *testing.T, swarm *testswarm.Swarm, params object) *router {
	t.Helper()
	return joinAs(t, routertest.NewEnv(t), swarm, params)
}

func joinAs(t *testing.T, env routers.Env, swarm *testswarm.Swarm, params object) *router {
	t.Helper()
	r := start(t, env, with(object{
		"BootstrapPeers":     addrsOf(swarm.Bootstrap(1)...),
		"BucketSize":         swarm.DHT(0).BucketSize(),
		"DisableAutoRefresh": true,
	}, params))
	eventually(t, "a server in the table", func() bool { return r.kad.RoutingTable().Size() > 0 })
	refresh(t, r)
	return r
}

// refresh waits for a refresh, which fails on an empty table and under a short timeout.
func refresh(t *testing.T, r *router) {
	if err := <-r.kad.RefreshRoutingTable(); err != nil {
		t.Log(err)
	}
}

func addrsOf(peers ...peer.AddrInfo) (addrs []string) {
	for _, info := range peers {
		addrs = append(addrs, fmt.Sprintf("%s/p2p/%s", info.Addrs[0], info.ID))
	}
	return addrs
}

func infoOf(r *router) peer.AddrInfo { return *host.InfoFromHost(r.env.Host) }

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	require.Eventually(t, holds, time.Minute, 10*time.Millisecond, what)
}

func keyOf(text string) cid.Cid {
	hash, _ := multihash.Sum([]byte(text), multihash.SHA2_256, -1)
	return cid.NewCidV1(cid.Raw, hash)
}

// name is an IPNS name, and the maker of its records.
type name struct {
	key     string
	private crypto.PrivKey
}

func newName(t *testing.T) name {
	private, _, err := crypto.GenerateEd25519Key(nil)
	require.NoError(t, err)
	id, err := peer.IDFromPrivateKey(private)
	require.NoError(t, err)
	return name{string(ipns.NameFromPeer(id).RoutingKey()), private}
}

func (n name) value(t *testing.T, sequence uint64) []byte {
	signed, err := ipns.NewRecord(n.private, path.FromCid(keyOf("named")), sequence, time.Now().Add(time.Hour), time.Minute)
	require.NoError(t, err)
	value, err := ipns.MarshalRecord(signed)
	require.NoError(t, err)
	return value
}

// visitor is an unmodified kad-dht client that talks to single servers.
type visitor struct {
	t         *testing.T
	host      host.Host
	messenger *pb.ProtocolMessenger
}

func newVisitor(t *testing.T, swarm *testswarm.Swarm) visitor {
	client := swarm.NewClient(t)
	messenger, err := pb.NewProtocolMessenger(client.MessageSender())
	require.NoError(t, err)
	return visitor{t, client.Host(), messenger}
}

func (v visitor) at(server peer.AddrInfo) peer.ID {
	v.host.Peerstore().AddAddrs(server.ID, server.Addrs, peerstore.PermanentAddrTTL)
	return server.ID
}

func (v visitor) put(server peer.AddrInfo, key string, value []byte) error {
	return v.messenger.PutValue(v.t.Context(), v.at(server), record.MakePutRecord(key, value))
}

func (v visitor) get(server peer.AddrInfo, key string) []byte {
	found, _, err := v.messenger.GetValue(v.t.Context(), v.at(server), key)
	require.NoError(v.t, err)
	return found.GetValue()
}

// provide returns once the server has dealt with the record.
func (v visitor) provide(server peer.AddrInfo, key cid.Cid) {
	_ = v.messenger.PutProviderAddrs(v.t.Context(), v.at(server), key.Hash(), *host.InfoFromHost(v.host))
	require.NoError(v.t, v.messenger.Ping(v.t.Context(), server.ID))
}

func (v visitor) providers(server peer.AddrInfo, key cid.Cid) int {
	providers, _, err := v.messenger.GetProviders(v.t.Context(), v.at(server), key.Hash())
	require.NoError(v.t, err)
	return len(providers)
}

// watchStreams returns a function that lists the servers to which a peer has opened a stream.
func watchStreams(swarm *testswarm.Swarm) func(from peer.ID) []peer.ID {
	var mu sync.Mutex
	seen := map[peer.ID]map[peer.ID]bool{}
	for _, server := range swarm.Servers() {
		swarm.Intercept(server.Number, func(stream network.Stream, serve network.StreamHandler) {
			from := stream.Conn().RemotePeer()
			mu.Lock()
			if seen[from] == nil {
				seen[from] = map[peer.ID]bool{}
			}
			seen[from][server.Info.ID] = true
			mu.Unlock()
			serve(stream)
		})
	}
	return func(from peer.ID) (servers []peer.ID) {
		mu.Lock()
		defer mu.Unlock()
		for id := range seen[from] {
			servers = append(servers, id)
		}
		return servers
	}
}

// answerWith replaces a server's handler. A nil reply is never sent.
func answerWith(swarm *testswarm.Swarm, number int, answer func(*pb.Message) *pb.Message) {
	swarm.Intercept(number, func(stream network.Stream, _ network.StreamHandler) {
		defer stream.Close()
		for reader := bufio.NewReader(stream); ; {
			var request pb.Message
			if protodelim.UnmarshalFrom(reader, &request) != nil {
				return
			}
			if reply := answer(&request); reply != nil {
				_, _ = protodelim.MarshalTo(stream, reply)
			}
		}
	})
}

// hangUp ends a router's streams, so that its next requests meet new handlers.
func hangUp(r *router) {
	for _, conn := range r.env.Host.Network().Conns() {
		for _, stream := range conn.GetStreams() {
			_ = stream.Reset()
		}
	}
}

func idsOf(servers []testswarm.Server) (ids []peer.ID) {
	for _, server := range servers {
		ids = append(ids, server.Info.ID)
	}
	return ids
}

func texts(ids ...peer.ID) (list []string) {
	for _, id := range ids {
		list = append(list, id.String())
	}
	return list
}

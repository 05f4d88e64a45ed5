package routers_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/go-cid"
	record "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"herald/configschema"
	"herald/routers"
	"herald/routers/builtin"
)

var errBroken = errors.New("broken")

// fake is a router that answers after a delay, or then fails. Change it only
// between calls.
type fake struct {
	delay     time.Duration
	err       error
	providers []peer.ID
	// port is that of the providers' addresses, if not 1.
	port  int
	value []byte
	// stalls keeps a look-up of providers open after its results.
	stalls   bool
	buildErr error

	mu       sync.Mutex
	calls    int
	closed   int
	provided map[string]bool
}

func (f *fake) begin(ctx context.Context) error {
	f.mu.Lock()
	f.calls++
	f.mu.Unlock()
	select {
	case <-time.After(f.delay):
		return f.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func dialable(id peer.ID) peer.AddrInfo {
	return peer.AddrInfo{ID: id, Addrs: []multiaddr.Multiaddr{multiaddr.StringCast("/ip4/127.0.0.1/tcp/1")}}
}

func (f *fake) FindProvidersAsync(ctx context.Context, _ cid.Cid, _ int) <-chan peer.AddrInfo {
	out := make(chan peer.AddrInfo, len(f.providers))
	go func() {
		defer close(out)
		if err := f.begin(ctx); err != nil {
			routers.ReportFailure(ctx, err)
			return
		}
		for _, id := range f.providers {
			addr := multiaddr.StringCast(fmt.Sprint("/ip4/127.0.0.1/tcp/", max(f.port, 1)))
			out <- peer.AddrInfo{ID: id, Addrs: []multiaddr.Multiaddr{addr}}
		}
		if f.stalls {
			<-ctx.Done()
		}
	}()
	return out
}

func (f *fake) FindPeer(ctx context.Context, id peer.ID) (peer.AddrInfo, error) {
	if err := f.begin(ctx); err != nil {
		return peer.AddrInfo{}, err
	}
	if len(f.providers) == 0 {
		return peer.AddrInfo{}, routing.ErrNotFound
	}
	return dialable(id), nil
}

func (f *fake) GetValue(ctx context.Context, _ string, _ ...routing.Option) ([]byte, error) {
	if err := f.begin(ctx); err != nil {
		return nil, err
	}
	if f.value == nil {
		return nil, routing.ErrNotFound
	}
	return f.value, nil
}

func (f *fake) SearchValue(ctx context.Context, key string, _ ...routing.Option) (<-chan []byte, error) {
	value, err := f.GetValue(ctx, key)
	if err != nil {
		return nil, err
	}
	out := make(chan []byte, 1)
	out <- value
	close(out)
	return out, nil
}

func (f *fake) PutValue(ctx context.Context, _ string, value []byte, _ ...routing.Option) error {
	err := f.begin(ctx)
	if err == nil {
		f.value = value
	}
	return err
}

func (f *fake) Provide(ctx context.Context, key cid.Cid, _ bool) error {
	if err := f.begin(ctx); err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.provided == nil {
		f.provided = map[string]bool{}
	}
	f.provided[string(key.Hash())] = true
	return nil
}

func (*fake) Bootstrap(context.Context) error { return nil }

func (f *fake) Close() error {
	f.closed++
	return nil
}

type fakes map[string]*fake

// tryBuild puts every method on the router "top" of the given entries of
// Routing.Routers, to which it adds the fakes.
func tryBuild(t *testing.T, env routers.Env, entries string, leaves fakes) (*routers.Tree, error) {
	registry := builtin.Registry()
	require.NoError(t, registry.Add(routers.Type{
		Schema: configschema.Type{Name: "fake"},
		Build: func(_ context.Context, _ routers.Env, spec routers.Spec) (routers.Router, error) {
			return leaves[spec.Name], leaves[spec.Name].buildErr
		},
	}))
	for name := range leaves {
		entries += fmt.Sprintf(`, %q: {"Type": "fake"}`, name)
	}
	var methods []string
	for _, method := range configschema.Methods() {
		methods = append(methods, fmt.Sprintf(`%q: {"RouterName": "top"}`, method))
	}
	text := fmt.Appendf(nil, `{"Type": "custom", "Routers": {%s}, "Methods": {%s}}`, entries, strings.Join(methods, ","))
	plan, problems := configschema.Load(text, configschema.Options{Types: registry.Schemas()})
	require.NoError(t, problems.Err())
	if env.Validator == nil {
		env.Validator = record.NamespacedValidator{"ipns": ipns.Validator{}}
	}
	return registry.Build(t.Context(), plan, env)
}

func build(t *testing.T, entries string, leaves fakes) *routers.Tree {
	tree, err := tryBuild(t, routers.Env{Sweep: new(routers.Sweep)}, entries, leaves)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, tree.Close()) })
	return tree
}

// group writes a group's entry. A member is its name, perhaps followed by a
// space and more of its JSON keys.
func group(name, kind, parameters string, members ...string) string {
	for i, member := range members {
		router, more, _ := strings.Cut(member, " ")
		members[i] = "{" + strings.TrimSuffix(fmt.Sprintf(`"RouterName": %q,%s`, router, more), ",") + "}"
	}
	parameters = strings.TrimSuffix(`"Routers": [`+strings.Join(members, ",")+"],"+parameters, ",")
	return fmt.Sprintf(`%q: {"Type": %q, "Parameters": {%s}}`, name, kind, parameters)
}

const optional = ` "IgnoreErrors": true`

func keyOf(text string) cid.Cid {
	hash, _ := multihash.Sum([]byte(text), multihash.SHA2_256, -1)
	return cid.NewCidV1(cid.Raw, hash)
}

// providersOf returns who was found, and the failure.
func providersOf(ctx context.Context, router routing.Routing, key string, count int) (ids []peer.ID, err error) {
	ctx, failure := routers.WatchFailures(ctx)
	for info := range router.FindProvidersAsync(ctx, keyOf(key), count) {
		ids = append(ids, info.ID)
	}
	return ids, failure()
}

// name signs the records of one IPNS name.
type name struct {
	t       *testing.T
	private crypto.PrivKey
	key     string
}

func newName(t *testing.T) name {
	private, _, err := crypto.GenerateEd25519Key(nil)
	require.NoError(t, err)
	id, err := peer.IDFromPrivateKey(private)
	require.NoError(t, err)
	return name{t, private, string(ipns.NameFromPeer(id).RoutingKey())}
}

func (n name) record(sequence uint64, lifetime, ttl time.Duration) []byte {
	signed, err := ipns.NewRecord(n.private, path.FromCid(keyOf("named")), sequence, time.Now().Add(lifetime), ttl)
	require.NoError(n.t, err)
	value, err := ipns.MarshalRecord(signed)
	require.NoError(n.t, err)
	return value
}

func (n name) version(sequence uint64) []byte { return n.record(sequence, time.Hour, time.Hour) }

func statOf(tree *routers.Tree, router string, method configschema.Method) routers.Stat {
	for _, stat := range tree.Stats() {
		if stat.Router == router && stat.Method == method {
			return stat
		}
	}
	return routers.Stat{}
}

package routers_test

import (
	"testing"
	"time"

	"github.com/ipfs/boxo/routing/http/server"
	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"herald/configschema"
	"herald/internal/testkit/virtualtime"
	"herald/provider"
	"herald/routers"
	"herald/routers/builtin"
)

func TestFailedStartClosesWhatWasBuilt(t *testing.T) {
	leaves := fakes{"a": {}, "b": {buildErr: errBroken}}
	_, err := tryBuild(t, routers.Env{}, group("top", "parallel", "", "a", "b"), leaves)
	assert.EqualError(t, err, "Routing.Routers.b: broken")
	assert.Equal(t, []int{1, 0}, []int{leaves["a"].closed, leaves["b"].closed})
}

func TestRegistryRefusesATakenName(t *testing.T) {
	taken := relayedType
	taken.Schema.Name = "HTTP"
	assert.ErrorContains(t, builtin.Registry().Add(taken), "already a router type")
}

func mandatoryOf(tree *routers.Tree) map[string]bool {
	mandatory := map[string]bool{}
	for _, d := range tree.Destinations() {
		mandatory[d.Name] = d.Mandatory()
	}
	return mandatory
}

func TestEachLeafIsOneDestination(t *testing.T) {
	leaves := fakes{"twice": {}, "under": {}, "cached": {}}
	tree := build(t, group("top", "parallel", "", "inner"+optional, "twice", "cache", "off")+","+group("inner", "sequential", "", "twice", "under")+
		`, "cache": {"Type": "cache", "Parameters": {"RouterName": "cached"}}, "off": {"Type": "none"}`, leaves)
	assert.Equal(t, []string{"twice", "under", "cached"}, tree.Announcers())
	assert.Equal(t, map[string]bool{"twice": true, "under": false, "cached": true}, mandatoryOf(tree))
	require.NoError(t, tree.Close())
	assert.Equal(t, 1, leaves["twice"].closed)
}

func TestProvideManyReachesEveryLeafWhateverFails(t *testing.T) {
	keys := []multihash.Multihash{keyOf("a").Hash(), keyOf("b").Hash()}
	for member, want := range map[string]error{"bad": errBroken, "bad" + optional: nil} {
		good := new(fake)
		tree := build(t, group("top", "sequential", "", member, "good"), fakes{"bad": fails(0), "good": good})
		assert.ErrorIs(t, tree.ProvideMany(t.Context(), keys), want)
		assert.Len(t, good.provided, 2)
	}
}

func startProvider(t *testing.T, tree *routers.Tree) *provider.Provider {
	config := provider.DefaultConfig()
	config.Datastore, config.Destinations = dssync.MutexWrap(datastore.NewMapDatastore()), tree.Destinations()
	p, err := provider.New(t.Context(), config)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, p.Close()) })
	p.Start(provider.Sources{})
	return p
}

func TestAnnounceKeepsToExecuteAfterAndTimeout(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		late, slow := new(fake), has(time.Minute)
		tree := build(t, group("top", "parallel", "", `late "ExecuteAfter": "5s", "Timeout": "1s"`, `slow "Timeout": "10s"`), fakes{"late": late, "slow": slow})
		p, key := startProvider(t, tree), keyOf("root").Hash()
		time.AfterFunc(4*second, func() { assert.Zero(t, statOf(tree, "late", configschema.Provide).Calls) })

		began := time.Now()
		assert.EqualError(t, tree.Announce(t.Context(), p, key), `router "slow": timed out after 10s`)
		assert.Equal(t, 10*second, time.Since(began))
		assert.NoError(t, p.Wait(t.Context(), []multihash.Multihash{key}, nil), "delivery goes on")
	})
}

func TestFallbackAwaitsItsFirstWorkingRouter(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		tree := build(t, group("top", "fallback", "", "first", "spare"), fakes{"first": fails(0), "spare": has(second)})
		assert.Equal(t, map[string]bool{"first": true, "spare": false}, mandatoryOf(tree))
		assert.NoError(t, tree.Announce(t.Context(), startProvider(t, tree), keyOf("root").Hash()))
		assert.Equal(t, map[string]bool{"first": false, "spare": true}, mandatoryOf(tree))
	})
}

func TestAnHTTPRouterOutwaitsTheSearchOfBoxosServer(t *testing.T) {
	section := `{"Type": "custom", "Routers": {"top": {"Type": "http", "Parameters": {"Endpoint": "http://127.0.0.1"}}}, "Methods": {
		"provide": {"RouterName": "top"}, "find-providers": {"RouterName": "top"}, "find-peers": {"RouterName": "top"},
		"get-ipns": {"RouterName": "top"}, "put-ipns": {"RouterName": "top"}}}`
	plan, problems := configschema.Load([]byte(section), configschema.Options{Types: builtin.Registry().Schemas()})
	require.NoError(t, problems.Err())
	assert.GreaterOrEqual(t, plan.Routers[0].Params.Duration("Timeout"), server.DefaultRoutingTimeout+10*second)
}

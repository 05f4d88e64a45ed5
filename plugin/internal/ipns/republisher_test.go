package ipns

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/keystore"
	"github.com/ipfs/boxo/namesys"
	"github.com/ipfs/boxo/namesys/republisher"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	routinghelpers "github.com/libp2p/go-libp2p-routing-helpers"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"herald/internal/putwatch"
	"herald/internal/testkit/virtualtime"
	"herald/provider/kad"
)

const period, lifetime = 4 * time.Hour, 48 * time.Hour

var (
	first, _  = path.NewPath("/ipfs/bafkqaaa")
	second, _ = path.NewPath("/ipfs/bafkqaalb")
)

// network notes what it is given, as a router or as a DHT.
type network struct {
	routinghelpers.Null
	mu     sync.Mutex
	refuse func(key string) error
	// unreadable fails every GetValue.
	unreadable error
	latest     map[string][]byte
	times      map[string][]time.Time
}

func newNetwork() *network {
	return &network{latest: map[string][]byte{}, times: map[string][]time.Time{}}
}

func (*network) ProvideMany(context.Context, []multihash.Multihash) error { return nil }
func (*network) ReadyForValues() error                                    { return nil }

func (n *network) PutValue(_ context.Context, key string, value []byte, _ ...routing.Option) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.refuse != nil {
		if err := n.refuse(key); err != nil {
			return err
		}
	}
	n.latest[key], n.times[key] = value, append(n.times[key], time.Now())
	return nil
}

func (n *network) PutValues(ctx context.Context, values []kad.Value) (holders []int, err error) {
	for _, value := range values {
		if err := n.PutValue(ctx, value.Key, value.Data); err != nil {
			return nil, err
		}
		holders = append(holders, 20)
	}
	return holders, nil
}

func (n *network) GetValue(_ context.Context, key string, _ ...routing.Option) ([]byte, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.unreadable != nil {
		return nil, n.unreadable
	}
	if n.latest[key] == nil {
		return nil, routing.ErrNotFound
	}
	return n.latest[key], nil
}

func (n *network) GetValues(ctx context.Context, keys []string, found func(kad.Value)) error {
	for _, key := range keys {
		if data, err := n.GetValue(ctx, key); err == nil {
			found(kad.Value{Key: key, Data: data})
		}
	}
	return nil
}

func (n *network) change(apply func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	apply()
}

func (n *network) timesOf(key string) []time.Time {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.times[key]
}

// lockedKeys lets a test change the keystore while it is read.
type lockedKeys struct {
	keystore.Keystore
	mu sync.Mutex
}

func (k *lockedKeys) List() ([]string, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.Keystore.List()
}

func (k *lockedKeys) Get(alias string) (crypto.PrivKey, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.Keystore.Get(alias)
}

type testNode struct {
	Config
	t           *testing.T
	store       datastore.Batching
	keys        *lockedKeys
	router, dht *network
	random      *rand.ChaCha8
}

func newTestNode(t *testing.T) *testNode {
	n := &testNode{
		t: t, store: dssync.MutexWrap(datastore.NewMapDatastore()), keys: &lockedKeys{Keystore: keystore.NewMemKeystore()},
		router: newNetwork(), dht: newNetwork(), random: rand.NewChaCha8([32]byte{}),
	}
	tap := new(Tap)
	n.Config = Config{
		Tap: tap, Follows: NewFollows(n.store, func(context.Context, string) error { return nil }),
		Publisher: namesys.NewIPNSPublisher(tap.Around(n.router), n.store), Records: n.store, Self: n.newKey(), Keystore: n.keys,
		Period: period, Lifetime: lifetime, Outlets: []Outlet{ToDHT("dht", n.dht)},
	}
	return n
}

func (n *testNode) newKey() crypto.PrivKey {
	key, _, err := crypto.GenerateEd25519Key(n.random)
	require.NoError(n.t, err)
	return key
}

// publish returns the routing key.
func (n *testNode) publish(alias string, key crypto.PrivKey, options ...namesys.PublishOption) string {
	if alias != "" {
		n.keys.mu.Lock()
		require.NoError(n.t, n.keys.Put(alias, key))
		n.keys.mu.Unlock()
	}
	require.NoError(n.t, n.Publisher.Publish(n.t.Context(), key, first, options...))
	id, err := peer.IDFromPrivateKey(key)
	require.NoError(n.t, err)
	return string(ipns.NameFromPeer(id).RoutingKey())
}

func (n *testNode) run() *Republisher {
	r := New(n.Config)
	go r.Run(n.t.Context())
	synctest.Wait()
	return r
}

func TestRecordsEqualKubosByteForByte(t *testing.T) {
	rsaKey, _, err := crypto.GenerateKeyPair(crypto.RSA, 2048)
	require.NoError(t, err)
	virtualtime.Test(t, func(t *testing.T) {
		ours, stock := newTestNode(t), newTestNode(t)
		for _, n := range []*testNode{ours, stock} {
			n.publish("", n.Self)
			n.publish("rsa", rsaKey)
			n.publish("short", n.newKey(), namesys.PublishWithEOL(time.Now().Add(time.Second)))
			n.publish("long", n.newKey(), namesys.PublishWithEOL(time.Now().Add(3*lifetime)), namesys.PublishWithSequence(7))
			require.NoError(t, n.keys.Put("unpublished", n.newKey()))
		}
		defer republisher.NewRepublisher(stock.Publisher, stock.store, stock.Self, stock.keys).Run()()
		time.Sleep(republisher.InitialRebroadcastDelay)
		ours.run()

		require.Len(t, ours.dht.latest, 5)
		require.Equal(t, stock.router.latest, ours.dht.latest)
		for key := range ours.dht.latest {
			require.Len(t, ours.router.timesOf(key), 1, "only the first publish goes the usual way")
		}
	})
}

func TestNamesGoAtStartAndThenSpreadOverEachPeriod(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		n := newTestNode(t)
		var keys []string
		for i := range 100 {
			keys = append(keys, n.publish(fmt.Sprint("key", i), n.newKey()))
		}
		start := time.Now()
		n.run()
		time.Sleep(2*period + time.Second)

		var perQuarter [4]int
		for _, key := range keys {
			times := n.dht.timesOf(key)
			require.Len(t, times, 3)
			require.Equal(t, start, times[0])
			require.Equal(t, period/256*time.Duration(kad.Region(key)+1), times[1].Sub(start))
			require.Equal(t, period, times[2].Sub(times[1]))
			perQuarter[(times[1].Sub(start)-1)/(period/4)]++
		}
		for _, count := range perQuarter {
			require.InDelta(t, 25, count, 15)
		}
	})
}

func TestFollowsTheKeystore(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		n := newTestNode(t)
		renamedKey := n.newKey()
		removed, renamed := n.publish("removed", n.newKey()), n.publish("old", renamedKey)
		n.run()
		n.keys.mu.Lock()
		require.NoError(t, errors.Join(n.keys.Delete("removed"), n.keys.Delete("old"), n.keys.Put("new", renamedKey)))
		n.keys.mu.Unlock()
		var added []string
		for i := range 40 {
			added = append(added, n.publish(fmt.Sprint("key", i), n.newKey()))
		}
		time.Sleep(period + time.Second)

		require.Len(t, n.dht.timesOf(removed), 1)
		require.Len(t, n.dht.timesOf(renamed), 2)
		for _, key := range added {
			require.Len(t, n.dht.timesOf(key), 2, "when it is published, and in its slot")
		}
	})
}

// overtaken lets a `name publish` in just before the republisher's own.
type overtaken struct{ namesys.Publisher }

func (o overtaken) Publish(ctx context.Context, key crypto.PrivKey, value path.Path, options ...namesys.PublishOption) error {
	if err := o.Publisher.Publish(context.Background(), key, second); err != nil {
		return err
	}
	return o.Publisher.Publish(ctx, key, value, options...)
}

func TestAConcurrentPublishIsNotUndone(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		n := newTestNode(t)
		key := n.publish("", n.Self)
		system, err := namesys.NewNameSystem(n.Tap.Around(n.router), namesys.WithDatastore(n.store))
		require.NoError(t, err)
		n.Publisher = overtaken{system}
		report, err := n.run().Report(t.Context())
		require.NoError(t, err)
		require.Zero(t, report.Renewal)

		record, err := ipns.UnmarshalRecord(n.dht.latest[key])
		require.NoError(t, err)
		value, _ := record.Value()
		sequence, _ := record.Sequence()
		require.Equal(t, second.String(), value.String())
		require.EqualValues(t, 1, sequence)
	})
}

func TestAPutThatAPublishOvertookIsRepeated(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		n := newTestNode(t)
		key := n.publish("", n.Self)
		slow := StoreOf(n.router)
		put := slow.Put
		slow.Put = func(ctx context.Context, key string, value []byte) error {
			time.Sleep(2 * time.Second)
			return put(ctx, key, value)
		}
		n.Outlets = []Outlet{ToStore("router", KindRouter, slow)}
		n.run()
		time.Sleep(time.Second)
		require.NoError(t, n.Publisher.Publish(t.Context(), n.Self, second))
		time.Sleep(time.Minute)

		data, err := n.router.GetValue(t.Context(), key)
		require.NoError(t, err)
		record, err := ipns.UnmarshalRecord(data)
		require.NoError(t, err)
		value, _ := record.Value()
		require.Equal(t, second.String(), value.String())
	})
}

func TestFailuresAreRetriedReportedAndHoldUpNothingElse(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		n, delegate := newTestNode(t), newNetwork()
		var keys []string
		for i := range 10 {
			keys = append(keys, n.publish(fmt.Sprint("key", i), n.newKey()))
		}
		require.NoError(t, n.store.Put(t.Context(), namesys.IpnsDsKey(ipns.NameFromPeer(peer.ID(strings.TrimPrefix(keys[9], "/ipns/")))), []byte("junk")))
		mended := time.Now().Add(30 * time.Second)
		delegate.refuse = func(string) error {
			if time.Now().Before(mended) {
				return errors.New("overloaded")
			}
			return nil
		}
		n.dht.refuse = func(key string) error {
			if key == keys[0] {
				return errors.New("outdated")
			}
			return nil
		}
		n.Outlets = append(n.Outlets, ToStore("delegate", KindRouter, StoreOf(delegate)), ToStore("null", KindRouter, StoreOf(routinghelpers.Null{})))
		r := n.run()
		time.Sleep(40 * time.Second)

		for _, key := range keys[1:9] {
			require.NotEmpty(t, n.dht.timesOf(key))
			require.Len(t, delegate.timesOf(key), 1)
		}
		report, err := r.Report(t.Context())
		require.NoError(t, err)
		require.Equal(t, 10, report.Names)
		require.Positive(t, report.Renewal.Failed)
		dht, other := report.Destinations[0], report.Destinations[1]
		require.Equal(t, []int64{8, 1, 9, 0}, []int64{dht.Sent, dht.Waiting, other.Sent, other.Waiting})
		require.Contains(t, dht.LastError, "outdated")
		require.Contains(t, other.LastError, "overloaded")
	})
}

func TestARenewalKeepsTheTTLAndTheFormat(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		n := newTestNode(t)
		key := n.publish("", n.Self, namesys.PublishWithTTL(10*time.Second), namesys.PublishWithIPNSOption(ipns.WithV1Compatibility(false)))
		time.Sleep(time.Hour)
		n.run()
		renewed, err := readEntry(n.dht.latest[key])
		require.NoError(t, err)
		require.Equal(t, lifetime, time.Until(renewed.ends))
		require.Equal(t, 10*time.Second, renewed.ttl)
		require.False(t, renewed.v1)
	})
}

func TestAPublishThatEndsSoonerSupersedes(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		n := newTestNode(t)
		system, err := namesys.NewNameSystem(n.router, namesys.WithDatastore(n.store))
		require.NoError(t, err)
		n.Publisher = Superseding(system, n.store)
		for _, step := range []struct {
			lifetime time.Duration
			sequence uint64
		}{{48 * time.Hour, 0}, {49 * time.Hour, 0}, {24 * time.Hour, 1}, {25 * time.Hour, 1}} {
			key := n.publish("", n.Self, namesys.PublishWithEOL(time.Now().Add(step.lifetime)))
			published, err := readEntry(n.router.latest[key])
			require.NoError(t, err)
			require.Equal(t, step.sequence, published.sequence)
		}
	})
}

// reporting is a group of routers that tells how each fared, and swallows their errors.
type reporting struct {
	*network
	members map[string]*network
}

func (r reporting) PutValue(ctx context.Context, key string, value []byte, _ ...routing.Option) error {
	for name, member := range r.members {
		putwatch.Report(putwatch.To(ctx, name), member.PutValue(ctx, key, value))
	}
	return nil
}

func TestAPublishIsCompletedWhereItFailedAndNowhereElse(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		n, down, unasked := newTestNode(t), newNetwork(), newNetwork()
		down.refuse = func(string) error { return errors.New("overloaded") }
		n.Publisher = namesys.NewIPNSPublisher(n.Tap.Around(reporting{n.router, map[string]*network{"dht": n.dht, "down": down}}), n.store)
		n.Outlets = append(n.Outlets, ToStore("down", KindRouter, StoreOf(down)), ToStore("unasked", KindRouter, StoreOf(unasked)))
		r := n.run()
		key := n.publish("", n.Self)
		synctest.Wait()
		report, err := r.Report(t.Context())
		require.NoError(t, err)
		shown := report.Destinations[1].Routers[0]
		require.Equal(t, []int64{0, 1, 1}, []int64{shown.Sent, shown.Waiting, shown.Failed})

		down.change(func() { down.refuse = nil })
		time.Sleep(2 * firstRetry)
		for _, outlet := range []*network{n.dht, down, unasked} {
			require.Len(t, outlet.timesOf(key), 1)
		}
	})
}

func TestAnOutletThatIsDownIsProbedAndThenCatchesUp(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		n, down := newTestNode(t), newNetwork()
		const names = 500
		for i := range names {
			n.publish(fmt.Sprint("key", i), n.newKey())
		}
		attempts := 0
		down.refuse = func(string) error { attempts++; return errors.New("down") }
		n.Outlets = []Outlet{ToStore("down", KindRouter, StoreOf(down))}
		r := n.run()
		time.Sleep(time.Minute)
		down.change(func() {
			require.LessOrEqual(t, attempts, suspectAfter*names+60)
			down.refuse = nil
		})
		time.Sleep(r.retries.Pause(suspectAfter+2) + suspectPause) // a name may have been probed, and again in its slot
		report, err := r.Report(t.Context())
		require.NoError(t, err)
		require.Zero(t, report.Destinations[0].Waiting)
	})
}

package ipns

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/virtualtime"
	"herald/provider"
	"herald/provider/kad"
)

// stranger owns a name whose key the node does not have.
type stranger struct {
	t    testing.TB
	key  crypto.PrivKey
	name ipns.Name
}

func newStranger(t testing.TB, key crypto.PrivKey) stranger {
	id, err := peer.IDFromPrivateKey(key)
	require.NoError(t, err)
	return stranger{t, key, ipns.NameFromPeer(id)}
}

func (s stranger) sign(sequence uint64, lifetime time.Duration) []byte {
	record, err := ipns.NewRecord(s.key, first, sequence, time.Now().Add(lifetime), time.Minute)
	require.NoError(s.t, err)
	data, err := ipns.MarshalRecord(record)
	require.NoError(s.t, err)
	return data
}

func (n *network) hold(name ipns.Name, data []byte) {
	n.change(func() { n.latest[routingKey(name)] = data })
}

func (n *network) held(name ipns.Name) (data []byte) {
	n.change(func() { data = n.latest[routingKey(name)] })
	return data
}

// follow returns the outcome of following one name.
func follow(t *testing.T, r *Republisher, name ipns.Name) (outcome error) {
	require.NoError(t, r.Follow(t.Context(), []ipns.Name{name}, func(_ Followed, err error) { outcome = err }))
	synctest.Wait()
	return outcome
}

func stateOf(t *testing.T, r *Republisher) State {
	all, err := r.Follows().List(t.Context())
	require.NoError(t, err)
	require.Len(t, all, 1)
	return all[0].State
}

func TestAFollowedNameLivesUntilItsSignedEnd(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		n := newTestNode(t)
		owner := newStranger(t, n.newKey())
		record := owner.sign(5, 100*time.Hour)
		n.dht.hold(owner.name, record)
		stopped, stop := context.WithCancel(t.Context())
		r := New(n.Config)
		go r.Run(stopped)
		require.NoError(t, follow(t, r, owner.name))
		stop()
		synctest.Wait()

		r = n.run()
		for range 23 {
			n.dht.hold(owner.name, nil)
			time.Sleep(period)
			require.Equal(t, record, n.dht.held(owner.name))
		}
		require.Equal(t, StateEnding, stateOf(t, r))
		time.Sleep(2 * period)
		n.dht.hold(owner.name, nil)
		time.Sleep(period)
		require.Equal(t, StateExpired, stateOf(t, r))
		require.Nil(t, n.dht.held(owner.name))

		n.dht.hold(owner.name, owner.sign(0, lifetime))
		time.Sleep(period)
		require.Equal(t, StateLive, stateOf(t, r), "the owner has lost the repo, and starts again")
	})
}

func TestAnOlderRecordNeverReplacesANewerOne(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		n, router, source := newTestNode(t), newNetwork(), newNetwork()
		owner := newStranger(t, n.newKey())
		n.Outlets = append(n.Outlets, ToStore("router", KindRouter, StoreOf(router)), ToStore("source", KindRouter, Store{Get: StoreOf(source).Get}))
		n.dht.hold(owner.name, owner.sign(1, lifetime))
		r := n.run()
		require.NoError(t, follow(t, r, owner.name))
		require.Equal(t, n.dht.held(owner.name), router.held(owner.name))

		second := owner.sign(2, lifetime)
		router.change(func() { router.unreadable = errors.New("overloaded") })
		router.hold(owner.name, second)
		time.Sleep(period + time.Second)
		require.Equal(t, second, router.held(owner.name), "what cannot be read is not written")
		router.change(func() { router.unreadable = nil })
		time.Sleep(longestRetry + time.Second)
		require.Equal(t, second, n.dht.held(owner.name))

		third := owner.sign(3, lifetime)
		source.hold(owner.name, third)
		n.dht.hold(owner.name, newStranger(t, n.newKey()).sign(9, lifetime))
		router.hold(owner.name, owner.sign(9, -time.Second))
		time.Sleep(period)
		require.Equal(t, third, n.dht.held(owner.name), "a forged record counts for nothing")
		require.Equal(t, third, router.held(owner.name), "nor does an expired one")
		require.Empty(t, source.timesOf(routingKey(owner.name)))
	})
}

func TestNamesThatAreNotFollowed(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		n, errDenied := newTestNode(t), errors.New("denied")
		denied, deniedLater, removed := newStranger(t, n.newKey()), newStranger(t, n.newKey()), newStranger(t, n.newKey())
		later := time.Now().Add(time.Second)
		n.Follows = NewFollows(n.store, func(_ context.Context, name string) error {
			if name == denied.name.String() || name == deniedLater.name.String() && time.Now().After(later) {
				return errDenied
			}
			return nil
		})
		for _, s := range []stranger{denied, deniedLater, removed} {
			n.dht.hold(s.name, s.sign(0, lifetime))
		}
		n.publish("", n.Self)
		released := map[ipns.Name]bool{}
		n.Outlets[0].Release = func(name ipns.Name) { n.dht.change(func() { released[name] = true }) }
		r := n.run()
		require.ErrorIs(t, follow(t, r, denied.name), errDenied)
		require.ErrorIs(t, follow(t, r, newStranger(t, n.newKey()).name), errNoRecord)
		require.ErrorIs(t, follow(t, r, newStranger(t, n.Self).name), errOwnName)
		require.NoError(t, follow(t, r, deniedLater.name))
		require.NoError(t, follow(t, r, removed.name))
		for _, want := range []error{nil, ErrNotFollowed} {
			require.NoError(t, r.Unfollow(t.Context(), []ipns.Name{removed.name}, func(_ ipns.Name, err error) { require.Equal(t, want, err) }))
		}

		time.Sleep(2 * period)
		require.Equal(t, StateDenied, stateOf(t, r))
		require.Empty(t, n.dht.timesOf(routingKey(denied.name)))
		require.Len(t, n.dht.timesOf(routingKey(deniedLater.name)), 1)
		require.Len(t, n.dht.timesOf(routingKey(removed.name)), 1)
		n.dht.change(func() {
			require.Equal(t, map[ipns.Name]bool{deniedLater.name: true, removed.name: true}, released, "pubsub would go on repeating them")
		})
	})
}

// batches notes the regions of each batch that a DHT is given.
type batches struct {
	*network
	gets, puts [][]int
}

func (b *batches) GetValues(ctx context.Context, keys []string, found func(kad.Value)) error {
	var regions []int
	for _, key := range keys {
		regions = append(regions, kad.Region(key))
	}
	b.change(func() { b.gets = append(b.gets, regions) })
	return b.network.GetValues(ctx, keys, found)
}

func (b *batches) PutValues(ctx context.Context, values []kad.Value) ([]int, error) {
	var regions []int
	for _, value := range values {
		regions = append(regions, kad.Region(value.Key))
	}
	b.change(func() { b.puts = append(b.puts, regions) })
	return b.network.PutValues(ctx, values)
}

func TestFollowedNamesGoByRegionWithTheNodesOwn(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		const followed, own = 1000, 50
		n := newTestNode(t)
		dht := &batches{network: n.dht}
		n.Outlets = []Outlet{ToDHT("dht", dht)}
		for i := range own {
			n.publish(fmt.Sprint("key", i), n.newKey())
		}
		var names []ipns.Name
		for range followed {
			owner := newStranger(t, n.newKey())
			n.dht.hold(owner.name, owner.sign(0, lifetime))
			names = append(names, owner.name)
		}
		r := n.run()
		require.NoError(t, r.Follow(t.Context(), names, func(_ Followed, err error) { require.NoError(t, err) }))
		time.Sleep(period + time.Second)
		dht.change(func() { dht.gets, dht.puts = nil, nil })
		time.Sleep(period)

		dht.change(func() {
			require.Len(t, slices.Concat(dht.gets...), followed)
			require.Len(t, slices.Concat(dht.puts...), followed+own)
			require.LessOrEqual(t, max(len(dht.gets), len(dht.puts)), provider.Regions)
			for _, regions := range slices.Concat(dht.gets, dht.puts) {
				require.Equal(t, slices.Min(regions), slices.Max(regions))
			}
		})
	})
}

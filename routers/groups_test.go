package routers_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"herald/configschema"
	"herald/internal/testkit/virtualtime"
	"herald/routers"
)

const second = time.Second

func has(delay time.Duration, ids ...peer.ID) *fake { return &fake{delay: delay, providers: ids} }
func fails(delay time.Duration) *fake               { return &fake{delay: delay, err: errBroken} }

func TestGroupsFindProviders(t *testing.T) {
	for name, c := range map[string]struct {
		top     string
		a, b    *fake
		count   int
		found   []peer.ID
		took    time.Duration
		failure string
	}{
		"parallel drops repeats": {top: group("top", "parallel", "", "a", "b"),
			a: has(second, "p", "q"), b: has(2*second, "q", "r"), found: []peer.ID{"p", "q", "r"}, took: 2 * second},
		"the count is of distinct providers": {top: group("top", "sequential", "", "a", "b"), count: 3,
			a: has(second, "p", "q"), b: has(second, "q", "r", "s"), found: []peer.ID{"p", "q", "r"}, took: 2 * second},
		"a new address passes again, uncounted": {top: group("top", "parallel", "", "a", "b"), count: 2,
			a: has(0, "p"), b: &fake{delay: second, port: 2, providers: []peer.ID{"p", "p", "q", "r"}}, found: []peer.ID{"p", "p", "q"}, took: second},
		"the count ends the look-up": {top: group("top", "parallel", "", "a", "b"), count: 1,
			a: has(second, "p", "q"), b: has(time.Hour, "r"), found: []peer.ID{"p"}, took: second},
		"a Timeout starts after ExecuteAfter": {top: group("top", "parallel", "", "a", `b "ExecuteAfter": "5s", "Timeout": "2s"`),
			a: has(0), b: has(second, "p"), found: []peer.ID{"p"}, took: 6 * second},
		"ExecuteAfter pauses a sequence": {top: group("top", "sequential", "", "a", `b "ExecuteAfter": "5s"`),
			a: has(second), b: has(second, "p"), found: []peer.ID{"p"}, took: 7 * second},
		"a mandatory failure loses no result": {top: group("top", "parallel", "", "a", "b"),
			a: fails(0), b: has(second, "p"), found: []peer.ID{"p"}, took: second, failure: `router "a": broken`},
		"a sequence goes on after a mandatory failure": {top: group("top", "sequential", "", "a", "b"),
			a: fails(0), b: has(second, "p"), found: []peer.ID{"p"}, took: second, failure: `router "a": broken`},
		"IgnoreErrors covers a Timeout": {top: group("top", "sequential", "", "a"+optional+`, "Timeout": "3s"`, "b"),
			a: has(time.Hour, "q"), b: has(second, "p"), found: []peer.ID{"p"}, took: 4 * second},
		"a Timeout without results is a failure": {top: group("top", "parallel", "", `a "Timeout": "3s"`, "b"),
			a: has(time.Hour, "q"), b: has(0), took: 3 * second, failure: `router "a": timed out after 3s`},
		"a Timeout after results is none": {top: group("top", "parallel", "", `a "Timeout": "3s"`, "b"),
			a: &fake{providers: []peer.ID{"p"}, stalls: true}, b: has(0), found: []peer.ID{"p"}, took: 3 * second},
		"the group's Timeout": {top: group("top", "parallel", `"Timeout": "2s"`, "a", "b"+optional),
			a: has(time.Hour), b: has(time.Hour), took: 2 * second, failure: `router "a": timed out after 2s`},
		"the group's Timeout before a router's turn": {top: group("top", "sequential", `"Timeout": "2s"`, "a"+optional, "b"),
			a: has(time.Hour), b: has(0, "p"), took: 2 * second, failure: `router "b": not asked, as its group timed out after 2s`},
		"a failure passes nested groups": {top: group("top", "parallel", "", "inner") + "," + group("inner", "sequential", "", "a", "b"),
			a: has(0, "p"), b: fails(0), found: []peer.ID{"p"}, failure: `router "b": broken`},
		"fallback takes the first answer": {top: group("top", "fallback", "", "a", "b"),
			a: has(second, "p"), b: has(0, "q"), found: []peer.ID{"p"}, took: second},
		"fallback goes on without an answer": {top: group("top", "fallback", "", "a", "b"),
			a: has(second), b: has(0, "q"), found: []peer.ID{"q"}, took: second},
		"fallback needs one router that works": {top: group("top", "fallback", "", "a", "b"), a: fails(0), b: has(0)},
		"fallback fails if all do": {top: group("top", "fallback", "", "a", "b"),
			a: fails(0), b: fails(0), failure: "router \"a\": broken\nrouter \"b\": broken"},
	} {
		t.Run(name, func(t *testing.T) {
			virtualtime.Test(t, func(t *testing.T) {
				began := time.Now()
				found, err := providersOf(t.Context(), build(t, c.top, fakes{"a": c.a, "b": c.b}), "key", c.count)
				assert.Equal(t, c.found, found)
				assert.Equal(t, c.took, time.Since(began))
				if c.failure == "" {
					assert.NoError(t, err)
				} else {
					assert.EqualError(t, err, c.failure)
				}
			})
		})
	}
}

func TestNewestRecordWinsWithinTheWait(t *testing.T) {
	for _, kind := range []string{"parallel", "sequential"} {
		virtualtime.Test(t, func(t *testing.T) {
			name := newName(t)
			old, newer := name.version(1), name.version(2)
			tree := build(t, group("top", kind, `"RecordWait": "5s"`, "old", "forged"+optional, "newer", "expired", "late"), fakes{
				"old":     {delay: second, value: old},
				"forged":  {value: newName(t).version(9)},
				"newer":   {delay: 3 * second, value: newer},
				"expired": {value: name.record(9, -time.Minute, 0)},
				"late":    {delay: time.Hour, value: name.version(3)},
			})
			began := time.Now()
			value, err := tree.GetValue(t.Context(), name.key)
			require.NoError(t, err)
			assert.Equal(t, newer, value)
			assert.Equal(t, 6*second, time.Since(began))

			values, err := tree.SearchValue(t.Context(), name.key)
			require.NoError(t, err)
			var all [][]byte
			for value := range values {
				all = append(all, value)
			}
			assert.Equal(t, [][]byte{old, newer}, all)
			assert.Contains(t, statOf(tree, "forged", configschema.GetIPNS).LastError, "invalid record")
			assert.Zero(t, statOf(tree, "late", configschema.GetIPNS).Errors, "being called off is no error")
		})
	}
}

func TestAMandatoryFailureEndsASequenceOnlyWhereItDoesOnStock(t *testing.T) {
	name := newName(t)
	record := name.version(1)
	tree := build(t, group("top", "sequential", "", "a", "b"), fakes{"a": fails(0), "b": {providers: []peer.ID{"p"}, value: record}})
	_, err := tree.FindPeer(t.Context(), "p")
	require.ErrorIs(t, err, errBroken)
	_, err = tree.GetValue(t.Context(), name.key)
	require.ErrorIs(t, err, errBroken)
	values, err := tree.SearchValue(t.Context(), name.key)
	require.NoError(t, err)
	assert.Equal(t, record, <-values)
}

func TestAnAnswerSparesDelayedRouters(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		name, spare := newName(t), has(0, "p")
		tree := build(t, group("top", "parallel", "", "a", `spare "ExecuteAfter": "10s"`), fakes{
			"a": {delay: second, providers: []peer.ID{"p"}, value: name.version(1)}, "spare": spare,
		})
		began := time.Now()
		_, err := tree.FindPeer(t.Context(), "p")
		require.NoError(t, err)
		_, err = tree.GetValue(t.Context(), name.key)
		require.NoError(t, err)
		assert.Equal(t, 2*second, time.Since(began))
		assert.Zero(t, spare.calls)
	})
}

func TestWrites(t *testing.T) {
	const off = `, "off": {"Type": "none"}`
	for _, c := range []struct {
		top     string
		reaches bool
		err     error
	}{
		{group("top", "parallel", "", "bad", "good"), true, errBroken},
		{group("top", "parallel", "", "bad"+optional, "good", "off") + off, true, nil},
		{group("top", "parallel", "", "bad"+optional), false, nil},
		{group("top", "parallel", `"Timeout": "10ms"`, "good"), false, context.DeadlineExceeded},
		{group("top", "parallel", "", "off") + off, false, routing.ErrNotSupported},
		{group("top", "sequential", "", "bad", "good"), false, errBroken},
		{group("top", "sequential", "", "bad"+optional, "good"), true, nil},
		{group("top", "fallback", "", "bad", "good"), true, nil},
		{group("top", "fallback", "", "bad", "off") + off, false, errBroken},
	} {
		virtualtime.Test(t, func(t *testing.T) {
			name, good := newName(t), has(second)
			tree := build(t, c.top, fakes{"bad": fails(0), "good": good})
			assert.ErrorIs(t, tree.PutValue(t.Context(), name.key, name.version(1)), c.err, c.top)
			assert.ErrorIs(t, tree.Provide(t.Context(), keyOf("key"), true), c.err, c.top)
			assert.Equal(t, c.reaches, good.value != nil, c.top)
			assert.Equal(t, c.reaches, len(good.provided) == 1, c.top)
		})
	}
}

func TestFallbackSkipsAndProbes(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		first, spare := &fake{err: errBroken, providers: []peer.ID{"first"}}, has(0, "spare")
		tree := build(t, group("top", "fallback", `"SkipAfterFailures": 2, "ProbeInterval": "1m"`, "first", "spare"), fakes{"first": first, "spare": spare})
		expect := func(answerer peer.ID, calls int, skipped bool) {
			t.Helper()
			for range 5 {
				found, err := providersOf(t.Context(), tree, "key", 0)
				require.NoError(t, err)
				require.Equal(t, []peer.ID{answerer}, found)
			}
			assert.Equal(t, calls, first.calls)
			assert.Equal(t, skipped, statOf(tree, "first", configschema.FindProviders).Skipped)
		}
		expect("spare", 2, true)
		assert.False(t, statOf(tree, "first", configschema.FindPeers).Skipped, "each method is judged apart")
		time.Sleep(time.Minute)
		expect("spare", 3, true)
		first.err = nil
		expect("spare", 3, true)
		time.Sleep(time.Minute)
		expect("first", 8, false)

		first.err = errBroken
		expect("spare", 10, true)
		first.err, spare.err = nil, errBroken
		expect("first", 15, false) // as the last resort
	})
}

func TestBesideFailsOnlyIfNeitherSideDidTheWork(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		name := newName(t)
		own, pubsub := &fake{delay: second, value: name.version(1)}, fails(time.Hour)
		router := build(t, group("top", "parallel", "", "own"), fakes{"own": own}).Beside(pubsub)
		began := time.Now()
		_, err := router.GetValue(t.Context(), name.key)
		require.NoError(t, err)
		assert.Equal(t, second, time.Since(began))
		require.NoError(t, router.PutValue(t.Context(), name.key, own.value))

		pubsub.delay, pubsub.err, pubsub.value = 0, nil, name.version(2)
		value, err := router.GetValue(t.Context(), name.key)
		require.NoError(t, err)
		assert.Equal(t, pubsub.value, value)

		own.err = errBroken
		ctx, warning := routers.WatchWarnings(t.Context())
		ctx, failure := routers.WatchFailures(ctx)
		assert.NoError(t, router.PutValue(ctx, name.key, value))
		_, err = router.GetValue(ctx, name.key)
		assert.NoError(t, errors.Join(err, failure()))
		assert.ErrorIs(t, warning(), errBroken)

		pubsub.err = routing.ErrNotSupported
		assert.ErrorIs(t, router.PutValue(t.Context(), name.key, value), errBroken)
		_, err = router.GetValue(t.Context(), name.key)
		assert.ErrorIs(t, err, errBroken)
	})
}

func TestASharedChildIsAskedOnce(t *testing.T) {
	for _, kind := range []string{"parallel", "sequential", "fallback"} {
		virtualtime.Test(t, func(t *testing.T) {
			const levels = 10
			entries, below := []string{}, "leaf"
			for level := range levels {
				left, right, both := fmt.Sprint("left", level), fmt.Sprint("right", level), fmt.Sprint("both", level)
				if level == levels-1 {
					both = "top"
				}
				entries = append(entries, group(left, kind, "", below), group(right, kind, "", below), group(both, kind, "", left, right))
				below = both
			}
			name, leaf := newName(t), has(second, "p", "q")
			tree := build(t, strings.Join(entries, ","), fakes{"leaf": leaf})

			found, err := providersOf(t.Context(), tree, "key", 0)
			require.NoError(t, err)
			assert.Equal(t, []peer.ID{"p", "q"}, found)
			_, err = tree.FindPeer(t.Context(), "p")
			require.NoError(t, err)
			_, err = tree.GetValue(t.Context(), name.key, routing.Expired)
			require.ErrorIs(t, err, routing.ErrNotFound)
			require.NoError(t, tree.PutValue(t.Context(), name.key, name.version(1)))
			require.NoError(t, tree.Provide(t.Context(), keyOf("key"), true))
			assert.Equal(t, 5, leaf.calls, kind)

			leaf.err = errBroken
			assert.EqualError(t, tree.Provide(t.Context(), keyOf("key"), true), `router "leaf": broken`, kind)
			assert.Equal(t, 6, leaf.calls, kind)
		})
	}
}

func TestEachParentOfASharedChildKeepsItsTimeout(t *testing.T) {
	for kind, calls := range map[string]int{"parallel": 1, "sequential": 2} {
		virtualtime.Test(t, func(t *testing.T) {
			slow := has(5*second, "p")
			tree := build(t, group("top", kind, "", "hasty"+optional, "slow")+","+group("hasty", kind, "", `slow "Timeout": "1s"`), fakes{"slow": slow})
			found, err := providersOf(t.Context(), tree, "key", 0)
			require.NoError(t, err)
			assert.Equal(t, []peer.ID{"p"}, found)
			assert.Equal(t, calls, slow.calls, kind)
			assert.Equal(t, `router "slow": timed out after 1s`, statOf(tree, "hasty", configschema.FindProviders).LastError)
		})
	}
}

func TestACacheCountsAProviderWithTwoAddressesOnce(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		entries := `"top": {"Type": "cache", "Parameters": {"RouterName": "both"}},` + group("both", "parallel", "", "a", "b")
		tree := build(t, entries, fakes{"a": has(0, "p"), "b": {delay: second, port: 2, providers: []peer.ID{"p"}}})
		for _, count := range []int{2, 3} {
			found, err := providersOf(t.Context(), tree, "key", count)
			require.NoError(t, err)
			assert.Equal(t, []peer.ID{"p", "p"}, found)
		}
		assert.EqualValues(t, 1, statOf(tree, "top", configschema.FindProviders).CacheHits)
	})
}

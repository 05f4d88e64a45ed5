package routers_test

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"herald/configschema"
	"herald/internal/testkit/virtualtime"
	"herald/routers"
)

const cacheParameters = `{"Type": "cache", "Parameters": {"RouterName": "inner", "TTL": "10m", "NegativeTTL": "10s", "MaxEntries": 2}}`

// withCache runs a test whose ask returns how many look-ups have reached inner.
func withCache(t *testing.T, inner *fake, test func(t *testing.T, tree *routers.Tree, ask func(key string, count int) int)) {
	virtualtime.Test(t, func(t *testing.T) {
		tree := build(t, `"top": `+cacheParameters, fakes{"inner": inner})
		test(t, tree, func(key string, count int) int {
			found, err := providersOf(t.Context(), tree, key, count)
			if assert.ErrorIs(t, err, inner.err); err == nil && count == 0 {
				assert.Equal(t, inner.providers, found)
			}
			return inner.calls
		})
	})
}

func TestCacheKeepsAnswersForTheirTTL(t *testing.T) {
	inner := has(second, "p", "q")
	withCache(t, inner, func(t *testing.T, tree *routers.Tree, ask func(string, int) int) {
		assert.Equal(t, []int{1, 1}, []int{ask("a", 0), ask("a", 0)})
		time.Sleep(10 * time.Minute)
		inner.providers = nil
		assert.Equal(t, []int{2, 2}, []int{ask("a", 0), ask("a", 0)})
		time.Sleep(10 * second)
		inner.err = errBroken
		assert.Equal(t, []int{3, 4}, []int{ask("a", 0), ask("a", 0)}, "a failure is not kept")
		assert.EqualValues(t, 2, statOf(tree, "top", configschema.FindProviders).CacheHits)
	})
}

func TestCacheServesNoShortAnswerToALargerCount(t *testing.T) {
	withCache(t, has(second, "p", "q", "r"), func(t *testing.T, _ *routers.Tree, ask func(string, int) int) {
		assert.Equal(t, []int{1, 1, 1, 2, 2}, []int{ask("a", 2), ask("a", 2), ask("a", 1), ask("a", 0), ask("a", 20)})
	})
}

func TestCacheIsBounded(t *testing.T) {
	inner := has(second, "p")
	withCache(t, inner, func(t *testing.T, _ *routers.Tree, ask func(string, int) int) {
		assert.Equal(t, []int{1, 2, 2, 3, 3, 4}, []int{ask("a", 0), ask("b", 0), ask("a", 0), ask("c", 0), ask("a", 0), ask("b", 0)})
		for i := range 10_000 {
			inner.providers = append(inner.providers, peer.ID(fmt.Sprint(i)))
		}
		assert.Equal(t, []int{5, 5, 6}, []int{ask("huge", 0), ask("huge", 20), ask("huge", 0)})
	})
}

func TestCacheSharesALookUpThatItsFirstAskerLeaves(t *testing.T) {
	inner := has(10*second, "p")
	withCache(t, inner, func(t *testing.T, tree *routers.Tree, ask func(string, int) int) {
		impatient, cancel := context.WithTimeout(t.Context(), second)
		defer cancel()
		var askers sync.WaitGroup
		askers.Go(func() {
			found, _ := providersOf(impatient, tree, "a", 0)
			assert.Empty(t, found)
		})
		synctest.Wait()
		for range 20 {
			askers.Go(func() { assert.Equal(t, 1, ask("a", 0)) })
		}
		askers.Wait()

		abandoned, cancel := context.WithTimeout(t.Context(), second)
		defer cancel()
		_, err := tree.FindPeer(abandoned, "p")
		require.ErrorIs(t, err, context.DeadlineExceeded)
		_, err = tree.FindPeer(t.Context(), "p")
		assert.NoError(t, err, "an abandoned look-up proves no absence")
	})
}

func TestCacheKeepsWhatATimeoutLeft(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		inner := &fake{providers: []peer.ID{"p"}, stalls: true}
		tree := build(t, group("top", "parallel", `"Timeout": "5s"`, "cache")+`, "cache": `+cacheParameters, fakes{"inner": inner})
		for range 2 {
			found, err := providersOf(t.Context(), tree, "a", 20)
			require.NoError(t, err)
			assert.Len(t, found, 1)
		}
		assert.Equal(t, 1, inner.calls)
	})
}

func TestCacheServesNoExpiredOrReplacedRecord(t *testing.T) {
	inner := new(fake)
	withCache(t, inner, func(t *testing.T, tree *routers.Tree, _ func(string, int) int) {
		name := newName(t)
		expect := func(want []byte) {
			t.Helper()
			value, err := tree.GetValue(t.Context(), name.key)
			if assert.Equal(t, want, value); want == nil {
				assert.ErrorIs(t, err, routing.ErrNotFound)
			}
		}
		shortLived := name.record(1, time.Minute, time.Hour)
		inner.value = shortLived
		expect(shortLived)
		inner.value = nil
		expect(shortLived)
		time.Sleep(time.Minute + second)
		expect(nil)

		shortTTL := name.record(2, time.Hour, time.Minute)
		require.NoError(t, tree.PutValue(t.Context(), name.key, shortTTL))
		expect(shortTTL)
		inner.value = name.version(3)
		expect(shortTTL)
		time.Sleep(time.Minute)
		expect(inner.value)
	})
}

func TestCacheKeepsLittleOfALookUpThatHidAFailure(t *testing.T) {
	cacheOf := func(name, inner string) string {
		return fmt.Sprintf(`%q: {"Type": "cache", "Parameters": {"RouterName": %q}}, `, name, inner)
	}
	for title, entries := range map[string]string{
		"parallel":   cacheOf("top", "g") + group("g", "parallel", "", "a"+optional, "b"+optional),
		"sequential": cacheOf("top", "g") + group("g", "sequential", "", "a"+optional, "b"),
		"fallback":   cacheOf("top", "g") + group("g", "fallback", "", "a", "b"),
		"two caches": cacheOf("top", "c") + cacheOf("c", "g") + group("g", "parallel", "", "a"+optional, "b"),
	} {
		virtualtime.Test(t, func(t *testing.T) {
			name := newName(t)
			a := &fake{err: errBroken, providers: []peer.ID{"p"}, value: name.version(2)}
			b := &fake{value: name.version(1)}
			tree := build(t, entries, fakes{"a": a, "b": b})
			expect := func(record []byte, providers ...peer.ID) {
				t.Helper()
				value, err := tree.GetValue(t.Context(), name.key)
				require.NoError(t, err, title)
				assert.Equal(t, record, value, title)
				found, err := providersOf(t.Context(), tree, "key", 0)
				require.NoError(t, err, title)
				assert.Equal(t, providers, found, title)
			}
			expect(b.value)
			a.err = nil
			expect(b.value, "p")
			time.Sleep(15 * second)
			expect(a.value, "p")

			calls := a.calls
			time.Sleep(time.Minute)
			expect(a.value, "p")
			assert.Equal(t, calls, a.calls, "%s: a whole answer has the whole TTL", title)
		})
	}
}

func TestCacheKeepsAFullListDespiteADeadRouter(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		live := has(second, "p", "q")
		tree := build(t, `"top": `+cacheParameters+", "+group("inner", "parallel", "", "dead"+optional, "live"), fakes{"dead": {err: errBroken}, "live": live})
		for range 2 {
			found, err := providersOf(t.Context(), tree, "a", 2)
			require.NoError(t, err)
			assert.Len(t, found, 2)
			time.Sleep(time.Minute)
		}
		assert.Equal(t, 1, live.calls)
	})
}

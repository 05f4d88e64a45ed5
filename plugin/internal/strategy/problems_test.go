package strategy

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/boxo/datastore/dshelp"
	pin "github.com/ipfs/boxo/pinning/pinner"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/virtualtime"
	"herald/provider"
)

func incomplete(problems []provider.SourceProblem) bool {
	return slices.ContainsFunc(problems, func(p provider.SourceProblem) bool { return p.Incomplete })
}

func TestReadErrorsMakeAWalkIncomplete(t *testing.T) {
	for _, c := range []struct{ strategy, operation string }{
		{"all", "query"}, {"all", "has"}, {"roots", "query"}, {"roots", "has"}, {"pinned", "query"},
		{"pinned", "get"}, {"pinned", "has"}, {"pinned+entities", "get"}, {"mfs", "get"}, {"mfs+unique", "has"},
	} {
		f := newFixture(t, c.strategy)
		f.disk.before = func(operation, _ string) error {
			if operation == c.operation {
				return errInjected
			}
			return nil
		}
		_, problems := f.walked()
		require.True(t, incomplete(problems), "%v", c)
		require.Contains(t, problems[0].Cause, errInjected.Error(), "%v", c)
	}
}

func TestAListingThatFailsMidwayIsIncomplete(t *testing.T) {
	for _, prefix := range []string{"/blocks", "/filestore", recursiveIndex} {
		f := newFixture(t, "all", "roots")
		f.disk.cut = func(entry query.Result) (query.Result, bool) {
			if strings.HasPrefix(entry.Key, prefix) {
				return query.Result{Error: errInjected}, true
			}
			return entry, true
		}
		_, problems := f.walked()
		require.True(t, incomplete(problems), prefix)
	}
}

// After a read error, leveldb and pebble end a listing as if it were whole.
func TestAListingOfPinsThatEndsEarlyIsIncomplete(t *testing.T) {
	const pins = 5
	for yielded := range pins + 2 {
		f := newFixture(t, "roots")
		for i := range pins - 2 {
			f.pin(f.raw(fmt.Sprint("pin", i)), pin.Recursive)
		}
		left := yielded
		f.disk.cut = func(entry query.Result) (query.Result, bool) { left--; return entry, left >= 0 }
		keys, problems := f.walked()
		require.Len(t, strings.Fields(keys), min(yielded, pins))
		require.Equal(t, yielded <= pins, incomplete(problems), "after %d entries", yielded)
	}
}

func TestBlocksThatAListingLeftOutAreStillStored(t *testing.T) {
	f := newFixture(t, "pinned", "all")
	f.disk.cut = func(entry query.Result) (query.Result, bool) { return entry, false }
	require.Equal(t, provider.StrategySet(0b10), f.EveryBlock)
	require.NoError(t, f.Sources.Stored(t.Context(), f.key("loose")))
	require.ErrorIs(t, f.Sources.Stored(t.Context(), f.key("lazy")), provider.ErrNotStored)

	f.disk.before = func(string, string) error { return errInjected }
	require.Equal(t, errInjected, f.Sources.Stored(t.Context(), f.key("lazy")))
}

func TestPinsAreAskedOfAPinnerThatKeepsThemElsewhere(t *testing.T) {
	f := newFixture(t, "roots")
	require.NoError(t, f.disk.Delete(t.Context(), datastore.NewKey(pinnerState)))
	keys, problems := f.walked()
	require.Equal(t, "dir direct", keys)
	require.Empty(t, problems)
}

func TestAPinThatLacksABlockIsNamedAndStopsNoRemoval(t *testing.T) {
	for lost, rest := range map[string]string{"chunk": "dir direct file", "file": "dir direct", "direct": "chunk dir file"} {
		f := newFixture(t, "pinned")
		f.remove(lost)
		keys, problems := f.walked()
		require.Equal(t, rest, keys)
		require.Len(t, problems, 1)
		require.Equal(t, "lacks block "+f.nodes[lost].Cid().String(), problems[0].Cause)
		require.False(t, problems[0].Incomplete)

		f.askedForWalk()
		f.add(lost, f.nodes[lost])
		require.True(t, f.askedForWalk(), "the block is back")
	}
}

func TestManyBrokenPinsAreSummedUp(t *testing.T) {
	f := newFixture(t, "pinned")
	for i := range maxProblems + 10 {
		f.pin(f.raw(fmt.Sprint(i)), pin.Recursive)
		f.remove(fmt.Sprint(i))
	}
	_, problems := f.walked()
	require.Len(t, problems, maxProblems+1)
	require.Equal(t, "at least 10 more problems", problems[maxProblems].Cause)
}

func TestABlockGoesWithItsFile(t *testing.T) {
	for _, strategy := range []string{"all", "pinned"} {
		f := newFixture(t, strategy)
		f.pin(f.file("big", f.nodes["reference"]), pin.Recursive)
		path := filepath.Join(f.FilestoreRoot, "reference")
		require.NoError(t, f.Content.Stored(t.Context(), f.key("reference")))

		require.NoError(t, os.WriteFile(path, []byte("REFERENCE"), 0o600))
		require.Equal(t, FileError{path, "has changed"}, f.Content.Stored(t.Context(), f.key("reference")))

		require.NoError(t, os.Remove(path))
		require.ErrorIs(t, f.Content.Stored(t.Context(), f.key("reference")), provider.ErrNotStored)
		keys, problems := f.walked()
		require.NotContains(t, keys, "reference")
		require.Len(t, problems, 1)
		require.Contains(t, problems[0].Cause, path)
		require.False(t, problems[0].Incomplete)
	}
}

// The Unpin here would also deadlock if the walk held the pinner's lock.
func TestAPinCollectedDuringTheWalkIsNoProblem(t *testing.T) {
	f := newFixture(t, "pinned")
	_, err := f.run(t.Context(), f.Select, func(name string) error {
		if name != "dir" {
			return nil
		}
		f.remove("dir", "file", "chunk")
		return f.Pinner.Unpin(t.Context(), f.nodes["dir"].Cid(), true)
	})
	require.NoError(t, err)
}

func TestMFSCollectedDuringTheWalkMakesItIncomplete(t *testing.T) {
	f := newFixture(t, "mfs")
	_, err := f.run(t.Context(), f.Select, func(name string) error {
		if name == "mfs" {
			f.remove("mfs", "mfsFile")
		}
		return nil
	})
	require.ErrorContains(t, err, "garbage-collected")
}

// holdUp makes reads of a block wait until the returned function is called.
func (f *fixture) holdUp(name string) (release func()) {
	released, stuck := make(chan struct{}), dshelp.MultihashToDsKey(f.key(name)).String()
	f.disk.before = func(_, key string) error {
		if strings.HasSuffix(key, stuck) {
			<-released
		}
		return nil
	}
	return func() { close(released); synctest.Wait() }
}

func TestAReadThatHangsCostsOnlyItsOwnPin(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		f := newFixture(t, "pinned+mfs")
		defer f.holdUp("direct")()
		keys, problems := f.walked()
		require.Equal(t, "chunk dir file mfs mfsChunk mfsFile", keys)
		require.Len(t, problems, 1)
		require.Equal(t, "pin "+f.nodes["direct"].Cid().String(), problems[0].Source)
		require.True(t, problems[0].Incomplete)
	})
}

func TestASlowProviderIsNoStall(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		f := newFixture(t, "pinned")
		_, err := f.run(t.Context(), f.Select, func(string) error {
			time.Sleep(3 * stallLimit)
			return nil
		})
		require.NoError(t, err)
	})
}

// This runs in real time, which alone passes while a goroutine waits for a mutex.
func TestALockedMFSIsReportedAndItsLastRootRead(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "pinned+mfs")
	var held atomic.Bool
	locked, release := make(chan struct{}), make(chan struct{})
	f.disk.before = func(string, string) error {
		if !held.Swap(true) {
			close(locked)
			<-release
		}
		return nil
	}
	go func() { _, _ = f.MFS.GetDirectory().Child("0") }()
	<-locked

	keys, problems := f.walked()
	require.Equal(t, strategies["pinned+mfs"].keys, keys)
	require.Len(t, problems, 1)
	require.Equal(t, "MFS", problems[0].Source)
	require.False(t, problems[0].Incomplete)

	f.askedForWalk()
	close(release)
	require.Eventually(t, f.askedForWalk, time.Minute, time.Millisecond)
	_, problems = f.walked()
	require.Empty(t, problems)
}

package chain

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

// An Update that adds keys and thins out two contexts fails at each of its writes.
func TestFailureAtEveryWrite(t *testing.T) {
	faults := map[string]func(*rig){
		"kill": (*rig).restart,
		"power loss": func(r *rig) {
			r.disk.values = maps.Clone(r.disk.durable)
			r.restart()
		},
		"power loss that spares only the head": func(r *rig) {
			head := r.disk.values[stateKey.String()]
			r.disk.values = maps.Clone(r.disk.durable)
			r.disk.values[stateKey.String()] = head
			r.restart()
		},
		"error": func(*rig) {},
	}
	for name, fault := range faults {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			write, finished := 0, false
			for !finished && !t.Failed() {
				write++
				t.Run(fmt.Sprint(write), func(t *testing.T) { finished = failOnce(t, write, fault) })
			}
			require.Greater(t, write, 30)
		})
	}
}

// failOnce reports whether the Update ended before it reached the failing write.
func failOnce(t *testing.T, write int, fault func(*rig)) bool {
	r := newRig(t, 4, 2)
	r.view.Add(keys(0, 3)...)
	r.view.Add(keys(3, 6)...)
	r.update()

	r.view.Remove(slices.Concat(keys(0, 1), keys(3, 4))...)
	r.view.Add(keys(6, 12)...)
	r.disk.failAt, r.disk.failAfter = r.disk.writes+write, true
	err := r.chain.Update(t.Context(), &r.view)
	if err == nil {
		return true
	}
	require.ErrorIs(t, err, errDisk)
	r.ingest() // whatever head was visible may have been fetched
	r.disk.failAt = 0
	fault(r)
	r.ingest()
	require.Subset(t, r.indexer.Keys(), slices.Concat(keys(1, 3), keys(4, 6)), "kept keys stay listed")

	// The set has moved on: a lost key is back, and a kept and a new one are gone.
	r.view.Add(keys(0, 1)...)
	r.view.Remove(slices.Concat(keys(4, 5), keys(6, 7))...)
	r.view.Add(keys(12, 14)...)
	require.LessOrEqual(t, r.update().Returned, 1, "only the key that came back was ever unlisted")

	r.view.Remove(r.view.Keys()...)
	r.update()
	_, chunks := r.chain.Unfetched()
	require.Zero(t, chunks, "no receipt waits for what the failure left behind")
	return false
}

package sender

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestOnlyALargeShareOfSilentDialsLowersTheMajority(t *testing.T) {
	for oneIn, want := range map[int]int{20: 11, 3: 9} {
		c := New(Config{Replication: 20})
		var silent []int
		for range 1000 {
			if dial := c.exodus.begin(); dial%oneIn == 0 {
				silent = append(silent, dial)
			}
		}
		for _, dial := range slices.Backward(silent) {
			c.exodus.noteSilence(dial, now())
		}
		require.Equal(t, want, c.majority(11), "one dial in %d", oneIn)
	}
}

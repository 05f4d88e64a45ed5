package backoff

import (
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestPauseGrowsToItsLimit(t *testing.T) {
	policy := Policy{First: time.Second, Max: time.Minute, Factor: 4}
	for failures, want := range []int{1, 1, 4, 16, 60, 60} {
		require.Equal(t, time.Duration(want)*time.Second, policy.Pause(failures))
	}
	require.Equal(t, 2*time.Second, Policy{First: time.Second, Max: time.Minute}.Pause(2))
	require.Equal(t, time.Second, Policy{First: time.Minute, Max: time.Second}.Pause(1))
	require.EqualValues(t, math.MaxInt64, Policy{First: 1, Max: math.MaxInt64}.Pause(math.MaxInt))
}

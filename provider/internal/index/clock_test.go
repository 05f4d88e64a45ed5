package index

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestAMachineThatAlwaysBootsIn1970KeepsASaneClock(t *testing.T) {
	today := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	var offset time.Duration
	stored := today
	for range 20 {
		wall := time.Unix(0, 0)
		clock := &Clock{wall: func() time.Time { return wall }, jumped: func() {}, offset: offset}
		clock.pass(stored)
		wall = today
		now := clock.Now()
		require.WithinRange(t, now, stored.Add(unknownDowntime), stored.Add(2*longestSuspend))
		stored, offset = now, clock.Offset()
	}
}

package kubocompat

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"herald/internal/testkit/virtualtime"
)

func TestTheClientOutlastsItsDeadlineButNotAnInterrupt(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		began := time.Now()
		timed, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		<-OutlastDeadline(timed, time.Minute).Done()
		require.Equal(t, time.Minute, time.Since(began))

		interrupted, interrupt := context.WithTimeout(t.Context(), time.Second)
		ctx := OutlastDeadline(interrupted, time.Minute)
		interrupt()
		synctest.Wait()
		require.ErrorIs(t, ctx.Err(), context.Canceled)
	})
}

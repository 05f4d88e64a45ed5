package virtualtime

import (
	"runtime"
	"sync"
	"testing"
	"time"
)

// In a plain bubble this crashes the race detector.
func TestDueTimersOfManyGoroutines(t *testing.T) {
	before := runtime.GOMAXPROCS(0)
	Test(t, func(t *testing.T) {
		began := time.Now()
		var waiters sync.WaitGroup
		for range 8 {
			waiters.Go(func() {
				for range 20_000 {
					<-time.After(0)
				}
				time.Sleep(time.Hour)
			})
		}
		waiters.Wait()
		if passed := time.Since(began); passed != time.Hour {
			t.Errorf("%v passed, want an hour", passed)
		}
	})
	if after := runtime.GOMAXPROCS(0); after != before {
		t.Errorf("GOMAXPROCS is %d, and was %d", after, before)
	}
}

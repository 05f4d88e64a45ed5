// Package virtualtime runs tests in a synctest bubble that is safe under the
// race detector.
//
// Go 1.26 runs a bubble's timer that is already due on the thread that touches
// it, but gives all of them one race context. Two at once crash the detector
// (https://go.dev/issue/78156), so bubbles get a single thread. Races are still
// found, since the detector goes by ordering and not by overlap.
package virtualtime

import (
	"runtime"
	"sync"
	"testing"
	"testing/synctest"
)

// threads is shared by parallel tests: the last to end restores the count.
var threads struct {
	sync.Mutex
	bubbles, before int
}

// Test is synctest.Test.
func Test(t *testing.T, test func(*testing.T)) {
	t.Helper()
	if raceDetector {
		defer useOneThread()()
	}
	synctest.Test(t, test) //nolint:forbidigo // the one place for it
}

func useOneThread() (restore func()) {
	threads.Lock()
	defer threads.Unlock()
	if threads.bubbles++; threads.bubbles == 1 {
		threads.before = runtime.GOMAXPROCS(1)
	}
	return func() {
		threads.Lock()
		defer threads.Unlock()
		if threads.bubbles--; threads.bubbles == 0 {
			runtime.GOMAXPROCS(threads.before)
		}
	}
}

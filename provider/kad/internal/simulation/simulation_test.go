// Package simulation_test runs the whole provider in virtual time: the real
// scheduler, index and DHT sender, against simulated servers and a faulty disk.
// A seed draws the events, and a model that knows nothing of the provider's
// insides checks its four rules after each of them.
package simulation_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	logging "github.com/ipfs/go-log/v2"

	"herald/internal/testkit/virtualtime"
)

var (
	seeds = flag.Uint64("seeds", 100, "how many seeds to run")
	first = flag.Uint64("seed", 0, "the first seed")
)

const (
	interval = 2 * time.Minute
	// lifetime stands to the interval as the Amino DHT's does to Kubo's.
	lifetime = interval * 48 / 22
	steps    = 24
)

func TestMain(m *testing.M) {
	logging.SetAllLoggers(logging.LevelFatal)
	// With one thread, goroutines that wake at one instant mostly keep their order.
	runtime.GOMAXPROCS(1)
	os.Exit(m.Run())
}

func TestRules(t *testing.T) {
	for seed := *first; seed < *first+*seeds; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			virtualtime.Test(t, func(t *testing.T) { simulate(t, seed) })
		})
	}
}

// In this seed, one server alone takes a key, and then the node's address changes.
func TestAKeyWithFewHoldersIsSentAgainWithNewAddresses(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) { simulate(t, 6493) })
}

func simulate(t *testing.T, seed uint64) {
	time.Sleep(time.Until(time.Date(2027, time.January, 1, 0, 0, 0, 0, time.UTC)))
	w := newWorld(t, rand.New(rand.NewPCG(seed, 0)))
	defer func() {
		w.stop()
		if t.Failed() {
			t.Logf("events:\n%s\nreplay: make simulate SEED=%d SEEDS=1", strings.Join(w.events, "\n"), seed)
		}
	}()
	w.start()
	for range steps {
		w.draw()
		synctest.Wait()
		w.check()
		w.pause()
		synctest.Wait()
		w.check()
	}
	w.settle()
}

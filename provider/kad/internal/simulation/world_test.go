package simulation_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"herald/internal/signal"
	"herald/internal/testkit/faultyds"
	"herald/provider"
)

var strategies = []string{"all", "pinned", "roots"}

// file is a small DAG, whose first block is its root.
type file struct {
	blocks         []*block
	stored, pinned bool
	// broken files cannot be read, so a walk cannot tell what they hold.
	broken bool
}

type block struct {
	key  multihash.Multihash
	file *file
	// odd blocks are those that choosy destinations refuse.
	odd bool
	// changed is when something last happened that it takes time to follow.
	changed time.Time
}

func (b *block) String() string { return string(b.key) }

func (b *block) coveredBy(strategy string) bool {
	return b.file.stored && (strategy == "all" || b.file.pinned && (strategy == "pinned" || b == b.file.blocks[0]))
}

// world is the node's content and surroundings. mu guards all of it, and is
// never held while the provider is called.
type world struct {
	t      *testing.T
	random *rand.Rand
	began  time.Time
	disk   *faultyds.Datastore
	node   *provider.Provider
	// stopRun ends what runs beside this run of the provider.
	stopRun context.CancelFunc
	beside  sync.WaitGroup
	workers provider.Workers

	mu     sync.Mutex
	events []string
	files  []*file
	blocks map[string]*block
	places []*place
	// standard is the default strategy, as a destination that is never present.
	standard *place
	address  int
	// The wall clock is off by skew, and records have aged by slept more than timers know.
	skew, slept time.Duration
	diskFault   bool
	busy        bool
	// disturbed is when the node as a whole last had trouble.
	disturbed time.Time
}

func newWorld(t *testing.T, random *rand.Rand) *world {
	w := &world{t: t, random: random, began: time.Now(), disk: faultyds.New(), blocks: map[string]*block{}}
	w.workers = pick(w, []provider.Workers{{Max: 1}, {Max: 2}, {Max: 4, Periodic: 1, Burst: 1}, provider.DefaultConfig().Workers})
	w.standard = newPlace(w, "default")
	w.places = []*place{newDHT(w), newRouter(w, "router"), newRouter(w, "spare"), newIndexer(w)}
	w.standard.wanted = pick(w, strategies)
	pick(w, w.places).present = true
	pick(w, w.places).present = true
	for range 4 {
		w.newFile(1+random.IntN(4), random.IntN(2) == 0)
	}
	return w
}

func pick[T any](w *world, from []T) T { return from[w.random.IntN(len(from))] }

func (w *world) locked(change func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change()
}

// note records an event. The caller holds mu.
func (w *world) note(format string, args ...any) {
	w.events = append(w.events, fmt.Sprintf("%9.3f ", time.Since(w.began).Seconds())+fmt.Sprintf(format, args...))
}

// trueTime is the time by which records age.
func (w *world) trueTime() time.Time { return time.Now().Add(w.slept) }

func (w *world) newFile(size int, pinned bool) *file {
	f := &file{stored: true, pinned: pinned}
	for i := range size {
		b := &block{key: fmt.Appendf(nil, "file%d.%d", len(w.files), i), file: f, odd: (len(w.files)+i)%7 == 3, changed: time.Now()}
		f.blocks, w.blocks[string(b.key)] = append(f.blocks, b), b
	}
	w.files = append(w.files, f)
	return f
}

func (w *world) addrs() []multiaddr.Multiaddr {
	w.mu.Lock()
	defer w.mu.Unlock()
	return []multiaddr.Multiaddr{multiaddr.StringCast(fmt.Sprintf("/ip4/127.0.0.1/tcp/%d", 4001+w.address))}
}

func (w *world) present() []*place {
	return slices.DeleteFunc(slices.Clone(w.places), func(p *place) bool { return !p.present })
}

func (w *world) open() {
	ctx, stop := context.WithCancel(w.t.Context())
	w.stopRun = stop
	config := provider.DefaultConfig()
	config.Datastore, config.Interval, config.Workers, config.WalkBatchSize = w.disk, interval, w.workers, 1+w.random.IntN(8)
	config.Now = func() time.Time {
		w.mu.Lock()
		defer w.mu.Unlock()
		return time.Now().Add(w.skew)
	}
	w.locked(w.applyStrategies)
	config.Strategy = w.standard.strategy
	for _, p := range w.present() {
		d := p.open(ctx)
		d.Name, d.ID, d.Strategy, d.Addrs = p.name, p.name, p.strategy, w.addrs
		config.Destinations = append(config.Destinations, d)
	}
	var err error
	w.node, err = provider.New(ctx, config)
	require.NoError(w.t, err)
	w.beside.Go(func() { w.keepBusy(ctx) })
}

func (w *world) run() {
	names := w.node.Strategies()
	sources := provider.Sources{
		Select:      func(ctx context.Context, visit visitor) error { return w.walk(ctx, names, false, visit) },
		SelectRoots: func(ctx context.Context, visit visitor) error { return w.walk(ctx, names, true, visit) },
		Stored: func(_ context.Context, key multihash.Multihash) (err error) {
			w.locked(func() {
				if !w.blocks[string(key)].file.stored {
					err = provider.ErrNotStored
				}
			})
			return err
		},
	}
	if i := slices.Index(names, "all"); i >= 0 {
		sources.EveryBlock = 1 << i
	}
	w.node.Start(sources)
}

func (w *world) start() {
	w.open()
	w.run()
}

func (w *world) stop() {
	w.stopRun()
	w.beside.Wait()
	_ = w.node.Close() // it fails on a faulty disk, as it should
}

type visitor = func(multihash.Multihash, provider.StrategySet) error

func covering(b *block, names []string) (set provider.StrategySet) {
	for i, name := range names {
		if b.coveredBy(name) {
			set |= 1 << i
		}
	}
	return set
}

// walk reads the files one by one, and takes time, as a real one does.
func (w *world) walk(ctx context.Context, names []string, rootsOnly bool, visit visitor) error {
	began := time.Now()
	var files []*file
	w.locked(func() { files = slices.Clone(w.files) })
	failure := &provider.WalkError{}
	for i, f := range files {
		if i%8 == 0 && !signal.Sleep(ctx, 50*time.Millisecond) {
			return ctx.Err()
		}
		for j, b := range f.blocks {
			var set provider.StrategySet
			var broken bool
			w.locked(func() { set, broken = covering(b, names), f.broken && f.stored })
			if broken {
				failure.Problems = append(failure.Problems, provider.SourceProblem{Source: b.String(), Cause: "unreadable", Incomplete: true})
				break
			}
			if set != 0 && (!rootsOnly || j == 0) {
				if err := visit(b.key, set); err != nil {
					return err
				}
			}
		}
	}
	whole := len(failure.Problems) == 0
	if !rootsOnly {
		w.locked(func() { w.noteWalk(began, whole) })
	}
	if whole {
		return nil
	}
	return failure
}

// offer hands a file's covered blocks to the provider, as a command does.
func (w *world) offer(f *file) {
	names := w.node.Strategies()
	var err error
	for i, b := range f.blocks {
		var set provider.StrategySet
		w.locked(func() { set, b.changed = covering(b, names), time.Now() })
		if err = errors.Join(err, w.node.Keep(set, b.key)); i == 0 && len(f.blocks) > 1 {
			w.node.PrioritizeFor(set, b.key)
		}
	}
	w.requireUnlessFaulty(errors.Join(err, w.node.Sync(w.t.Context())))
}

func (w *world) requireUnlessFaulty(err error) {
	w.locked(func() {
		if err != nil && !w.diskFault {
			w.t.Errorf("on a sound disk: %v", err)
		}
	})
}

// keepBusy adds new keys faster than a slow destination takes requests.
func (w *world) keepBusy(ctx context.Context) {
	for signal.Sleep(ctx, slowRequest*2/3) {
		var f *file
		w.locked(func() {
			if w.busy {
				f = w.newFile(1, true)
			}
		})
		if f != nil {
			w.offer(f)
		}
	}
}

package provider

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/multiformats/go-multihash"

	"herald/provider/internal/index"
	"herald/provider/internal/keyspace"
)

var log = logging.Logger("herald/provider")

// FormatVersion is the version of the stored format.
const FormatVersion = index.Version

var (
	// VersionKey holds the format version, as decimal text, in Config.Datastore.
	VersionKey = index.VersionKey
	// ErrClosed is returned after Close.
	ErrClosed = index.ErrClosed
)

// ValidateKey refuses a multihash that no DHT server would take.
func ValidateKey(key multihash.Multihash) error { return index.ValidateKey(key) }

// Provider announces keys and keeps them announced.
type Provider struct {
	config  Config
	store   *index.Store
	drivers []*driver
	walker  *walker
	began   time.Time

	ctx        context.Context
	stop       context.CancelFunc
	spawnMu    sync.Mutex
	background sync.WaitGroup
	startOnce  sync.Once
	close      func() error
}

// New opens the store. Keys are accepted at once and go out after Start.
func New(ctx context.Context, config Config) (*Provider, error) {
	if err := config.validate(); err != nil {
		return nil, fmt.Errorf("provider: %w", err)
	}
	if config.Now == nil {
		config.Now = time.Now
	}
	p := &Provider{config: config, began: time.Now()}
	options := index.Options{Identity: config.Identity, Discard: !config.Resume, Now: p.now}
	for _, d := range config.Destinations {
		options.Cursors = append(options.Cursors, d.ID)
	}
	var err error
	if p.store, err = index.Open(ctx, config.Datastore, options); err != nil {
		return nil, err
	}
	p.ctx, p.stop = context.WithCancel(context.Background())
	p.close = sync.OnceValue(p.shutDown)
	p.walker = newWalker(p)
	for i, d := range config.Destinations {
		p.drivers = append(p.drivers, newDriver(p, d, p.store.Cursors()[i]))
	}
	return p, nil
}

// now drops the monotonic reading, which stands still while a machine sleeps
// although records age.
func (p *Provider) now() time.Time { return p.config.Now().Round(0) }

// Start begins delivering and walking, in the background.
func (p *Provider) Start(sources Sources) {
	p.startOnce.Do(func() {
		p.spawn(func() {
			select {
			case <-p.store.Ready():
			case <-p.ctx.Done():
				return
			}
			p.spawn(func() { p.walker.run(sources.Strategy) })
			for _, d := range p.drivers {
				if d.Mirror != nil {
					p.spawn(d.runMirror)
				} else {
					p.spawn(func() { d.run(sources.Roots) })
				}
			}
		})
	})
}

// spawn runs work in the background, unless the provider is closing.
func (p *Provider) spawn(work func()) bool {
	p.spawnMu.Lock()
	defer p.spawnMu.Unlock()
	if p.ctx.Err() != nil {
		return false
	}
	p.background.Go(work)
	return true
}

// guard turns a panic in code that the caller supplied into an error, since it
// would otherwise end the node.
func guard(call func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("internal error: %v", cause)
			log.Errorf("%v\n%s", err, debug.Stack())
		}
	}()
	return call()
}

// bound returns a context that also ends when the provider closes.
func (p *Provider) bound(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	stop := context.AfterFunc(p.ctx, func() { cancel(ErrClosed) })
	return ctx, func() { stop(); cancel(nil) }
}

// Close stops all work and stores the keys accepted so far.
func (p *Provider) Close() error { return p.close() }

func (p *Provider) shutDown() error {
	p.spawnMu.Lock()
	p.stop()
	p.spawnMu.Unlock()
	p.background.Wait()
	return p.store.Close()
}

// StartProviding queues the keys and keeps them announced until a walk lacks
// them. Keys that are kept already are queued only with force, or if they were
// adopted or cleared from the queue.
func (p *Provider) StartProviding(force bool, keys ...multihash.Multihash) error {
	switch {
	case p.config.Interval == 0:
		return p.ProvideOnce(keys...)
	case force:
		return p.ask(index.Force, keys)
	}
	return p.store.Add(index.Keep, keys)
}

// ProvideOnce queues the keys without keeping them.
func (p *Provider) ProvideOnce(keys ...multihash.Multihash) error { return p.ask(index.Once, keys) }

func (p *Provider) ask(op index.Op, keys []multihash.Multihash) error {
	for _, d := range p.drivers {
		d.express.forget(keys)
	}
	return p.store.Add(op, keys)
}

// Adopt keeps keys that another provider announced recently, without queueing
// them: each goes out at its region's next slot. The first walk must not
// come before, or it queues them.
func (p *Provider) Adopt(ctx context.Context, keys ...multihash.Multihash) error {
	return errors.Join(p.store.Add(index.Adopt, keys), p.store.Sync(ctx))
}

// Sync makes the keys accepted so far durable. It is free if they are.
func (p *Provider) Sync(ctx context.Context) error { return p.store.Sync(ctx) }

// Clear empties every destination's queue and returns the length of the
// longest that is mandatory, or else of any. Kept keys still go out with their
// region's next sweep. A Mirror has no queue to clear.
func (p *Provider) Clear() int {
	if err := p.store.Drain(p.ctx); err != nil {
		log.Errorf("keys not yet stored could not be cleared from the queue: %v", err)
	}
	var mandatory, visible int64
	for _, d := range p.drivers {
		if d.Mirror != nil {
			continue
		}
		cleared := d.clear()
		if d.mandatory() {
			mandatory = max(mandatory, cleared)
		} else if !d.Hidden {
			visible = max(visible, cleared)
		}
	}
	if err := p.store.SaveProgress(p.ctx); err != nil {
		log.Errorf("the queue was cleared, but may return after a restart: %v", err)
	}
	if len(p.mandatoryDrivers()) == 0 {
		return int(visible)
	}
	return int(mandatory)
}

// RefreshSchedule asks for a walk of the strategy now.
func (p *Provider) RefreshSchedule() error {
	if p.ctx.Err() != nil {
		return ErrClosed
	}
	p.walker.request(false)
	return nil
}

// Reprovide starts a full pass: a walk of the strategy, and then a sweep of
// every region for every destination. It does not wait for either.
func (p *Provider) Reprovide(ctx context.Context) error {
	switch {
	case p.ctx.Err() != nil:
		return ErrClosed
	case p.config.Interval == 0:
		return errors.New("reproviding is off: the interval is 0")
	}
	p.walker.request(true)
	return ctx.Err()
}

func (p *Provider) mandatoryDrivers() (drivers []*driver) {
	for _, d := range p.drivers {
		if d.mandatory() {
			drivers = append(drivers, d)
		}
	}
	return drivers
}

func locate(hashes []multihash.Multihash) []Key {
	keys := make([]Key, len(hashes))
	for i, hash := range hashes {
		keys[i] = keyspace.NewKey(hash)
	}
	return keys
}

// find returns the entries of the keys, once all accepted keys are indexed.
func (p *Provider) find(ctx context.Context, keys []Key) ([]index.Entry, error) {
	if err := p.store.Drain(ctx); err != nil {
		return nil, err
	}
	snapshot := p.store.Snapshot()
	defer snapshot.Release()
	return snapshot.Find(ctx, keys)
}

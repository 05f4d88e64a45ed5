package provider

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/multiformats/go-multihash"

	"herald/provider/internal/index"
	"herald/provider/internal/runner"
)

var log = logging.Logger("herald/provider")

const (
	// FormatVersion is the version of a new store.
	FormatVersion = index.Version
	// LatestFormatVersion is what a store becomes, by itself, once destinations
	// get different keys.
	LatestFormatVersion = index.ExceptionsVersion
)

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
	config       Config
	strategies   []string
	index        *index.Index
	tasks        *runner.Tasks
	walker       *runner.Walker
	destinations []*destination

	sources atomic.Pointer[Sources]
	close   func() error
}

// New opens the store. Keys are accepted at once and go out after Start.
func New(ctx context.Context, config Config) (*Provider, error) {
	if err := config.validate(); err != nil {
		return nil, fmt.Errorf("provider: %w", err)
	}
	if config.Now == nil {
		config.Now = time.Now
	}
	p := &Provider{config: config, strategies: config.strategies()}
	options := index.Options{
		Strategies: p.strategies, Transient: config.Interval == 0, Identity: config.Identity, Discard: !config.Resume, Now: config.Now,
	}
	for _, d := range config.Destinations {
		options.Destinations = append(options.Destinations, index.Destination{ID: d.ID, Strategy: max(0, slices.Index(p.strategies, d.Strategy))})
	}
	var err error
	if p.index, err = index.Open(ctx, config.Datastore, options); err != nil {
		return nil, err
	}
	p.tasks = runner.NewTasks()
	p.walker = runner.NewWalker(p.index, p.tasks, runner.WalkConfig{
		Interval: config.Interval, BatchSize: config.WalkBatchSize, Awaited: p.awaitedRunners,
	})
	for i, d := range config.Destinations {
		p.destinations = append(p.destinations, p.newDestination(d, options.Destinations[i].Strategy, p.index.Cursors()[i]))
	}
	p.close = sync.OnceValue(func() error {
		p.tasks.Stop()
		return p.index.Close()
	})
	return p, nil
}

// Start begins delivering and walking, in the background. Only the first call counts.
func (p *Provider) Start(sources Sources) {
	sources = sources.completed()
	if p.sources.CompareAndSwap(nil, &sources) {
		p.walker.Start(p.source(sources))
	}
}

// Close stops all work and stores the keys accepted so far.
func (p *Provider) Close() error { return p.close() }

// Strategies returns the distinct names of the strategies, Config.Strategy first.
func (p *Provider) Strategies() []string { return slices.Clone(p.strategies) }

// RefreshSchedule asks for a walk of the strategy now.
func (p *Provider) RefreshSchedule() error {
	if p.tasks.Ctx.Err() != nil {
		return ErrClosed
	}
	p.walker.Request(false)
	return nil
}

// ContentRemoved says that the strategies may cover less than before. It asks for
// a walk: at once on a small node, and on a large one after a rest ten times as
// long as the last walk. It is cheap to call often.
func (p *Provider) ContentRemoved() { p.walker.Removed() }

// Reprovide starts a full pass: a walk of the strategy, and then a sweep of
// every region for every destination. It does not wait for either.
func (p *Provider) Reprovide(ctx context.Context) error {
	switch {
	case p.tasks.Ctx.Err() != nil:
		return ErrClosed
	case p.config.Interval == 0:
		return errors.New("reproviding is off: the interval is 0")
	}
	p.walker.Request(true)
	return ctx.Err()
}

// bound returns a context that also ends when the provider closes.
func (p *Provider) bound(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	stop := context.AfterFunc(p.tasks.Ctx, func() { cancel(ErrClosed) })
	return ctx, func() { stop(); cancel(nil) }
}

// wallTime converts a time of the index's clock for display.
func (p *Provider) wallTime(t time.Time) time.Time {
	if t.IsZero() {
		return t
	}
	return t.Add(-p.index.Clock.Offset())
}

func (p *Provider) named(name string) (*destination, error) {
	for _, d := range p.destinations {
		if d.Name == name && !d.Hidden {
			return d, nil
		}
	}
	return nil, fmt.Errorf("no destination is named %q", name)
}

func visible(all []*destination) []*destination {
	return slices.DeleteFunc(slices.Clone(all), func(d *destination) bool { return d.Hidden })
}

// awaited returns the mandatory destinations, or all visible ones if none is: a
// wait that needed no receipt at all would prove nothing.
func awaited(all []*destination) []*destination {
	if mandatory := slices.DeleteFunc(slices.Clone(all), func(d *destination) bool { return !d.mandatory() }); len(mandatory) > 0 {
		return mandatory
	}
	return visible(all)
}

func (p *Provider) awaitedRunners() (runners []*runner.Runner) {
	for _, d := range awaited(p.destinations) {
		runners = append(runners, d.Runner)
	}
	return runners
}

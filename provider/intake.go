package provider

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/multiformats/go-multihash"

	"herald/provider/internal/index"
	"herald/provider/internal/keyspace"
	"herald/provider/internal/scheduler"
)

// Keep queues keys for the destinations of the strategies that cover them, and
// keeps them announced until a walk lacks them. Keys that are kept already are
// queued only if they were adopted or cleared from the queue.
func (p *Provider) Keep(covering StrategySet, keys ...multihash.Multihash) error {
	if p.config.Interval == 0 {
		return p.ask(index.Renew, p.audience(covering), keys)
	}
	return p.index.Add(index.Keep, p.audience(covering), keys)
}

// StartProviding is Keep for all strategies. With force, the keys are queued in
// any case, and count as asked for by name.
func (p *Provider) StartProviding(force bool, keys ...multihash.Multihash) error {
	if force {
		return p.ask(index.Force, index.Everyone, keys)
	}
	return p.Keep(AllStrategies, keys...)
}

// ProvideOnce queues keys that are asked for by name, without keeping them.
func (p *Provider) ProvideOnce(keys ...multihash.Multihash) error {
	return p.ask(index.Once, index.Everyone, keys)
}

// ProvideOnceTo is ProvideOnce for one destination.
func (p *Provider) ProvideOnceTo(destination string, keys ...multihash.Multihash) error {
	d, err := p.named(destination)
	if err != nil {
		return err
	}
	if d.Cursor.Audience() == 0 {
		return fmt.Errorf("%s: %w", destination, index.ErrTooManyViews)
	}
	return p.ask(index.Once, d.Cursor.Audience(), keys)
}

func (p *Provider) ask(op index.Op, audience index.Audience, keys []multihash.Multihash) error {
	for _, d := range p.destinations {
		if d.Cursor.In(audience) {
			d.Asked(keys)
		}
	}
	return p.index.Add(op, audience, keys)
}

func (p *Provider) audience(set StrategySet) index.Audience { return p.index.Audience(uint64(set)) }

// Adopt keeps keys that another provider announced recently under Config.Strategy.
// The destinations that are mandatory now are taken to have them, and get each
// at its region's next slot. Any other gets them once a walk has met them. The
// first walk must not yield them before, or it queues them.
func (p *Provider) Adopt(ctx context.Context, keys ...multihash.Multihash) error {
	p.walker.Adopted()
	err := errors.Join(p.index.Add(index.Adopt, p.audience(1), keys), p.index.Drain(ctx))
	p.walker.Adopted() // a walk may have begun meanwhile
	for _, d := range p.destinations {
		d.Tell(func(time.Time, *scheduler.Scheduler) {}) // each notes whether it inherits them
	}
	return errors.Join(err, p.index.SaveProgress(ctx))
}

// Sync makes the keys accepted so far durable. It is free if they are.
func (p *Provider) Sync(ctx context.Context) error { return p.index.Sync(ctx) }

// Prioritize is PrioritizeFor all strategies.
func (p *Provider) Prioritize(keys ...multihash.Multihash) { p.PrioritizeFor(AllStrategies, keys...) }

// PrioritizeFor sends keys ahead of any backlog. It does not block, and does not
// queue them: they must also be kept, or be yielded by the strategy.
func (p *Provider) PrioritizeFor(covering StrategySet, keys ...multihash.Multihash) {
	located := sendable(keys)
	for _, d := range p.destinations {
		if covering.has(d.strategy) {
			d.prioritize(located)
		}
	}
}

func (d *destination) prioritize(keys []Key) {
	d.Tell(func(now time.Time, core *scheduler.Scheduler) { core.Prioritize(now, keys) })
}

// sendable returns the valid keys, distinct, sorted and with their own hashes.
func sendable(hashes []multihash.Multihash) (keys []Key) {
	var arena keyspace.Arena
	for _, hash := range hashes {
		if index.ValidateKey(hash) == nil {
			keys = append(keys, arena.Copy(keyspace.NewKey(hash)))
		}
	}
	return scheduler.Distinct(keys)
}

func locate(hashes []multihash.Multihash) []Key {
	keys := make([]Key, len(hashes))
	for i, hash := range hashes {
		keys[i] = keyspace.NewKey(hash)
	}
	return keys
}

// Clear empties every destination's queue and returns the length of the
// longest that is mandatory, or else of any. Kept keys still go out with their
// region's next sweep. A Mirror has no queue to clear.
func (p *Provider) Clear() int {
	if err := p.index.Drain(p.tasks.Ctx); err != nil {
		log.Errorf("keys not yet stored could not be cleared from the queue: %v", err)
	}
	cleared := map[*destination]int64{}
	for _, d := range p.destinations {
		if d.Mirror == nil {
			cleared[d] = d.Clear()
		}
	}
	if err := p.index.SaveProgress(p.tasks.Ctx); err != nil {
		log.Errorf("the queue was cleared, but may return after a restart: %v", err)
	}
	var longest int64
	for _, d := range awaited(p.destinations) {
		longest = max(longest, cleared[d])
	}
	return int(longest)
}

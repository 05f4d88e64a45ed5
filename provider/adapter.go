package provider

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"

	"herald/provider/internal/index"
	"herald/provider/internal/keyspace"
	"herald/provider/internal/progress"
	"herald/provider/internal/runner"
	"herald/provider/internal/scheduler"
)

// destination puts a Destination in its runner's terms.
type destination struct {
	Destination
	*runner.Runner
	p        *Provider
	strategy int
}

func (p *Provider) newDestination(from Destination, strategy int, cursor *index.Cursor) *destination {
	d := &destination{Destination: from, p: p, strategy: strategy}
	_, isNetwork := d.Target.(Network)
	d.Runner = runner.New(runner.Destination{
		Name: d.Name,
		Config: scheduler.Config{
			Interval: p.config.Interval, OfflineDelay: p.config.OfflineDelay, Workers: scheduler.Workers(p.config.Workers),
			Network: isNetwork, Mirror: d.Mirror != nil, SyncInterval: d.SyncInterval, Hidden: d.Hidden,
		},
		Observe: d.observe, Deliver: d.deliver, Sync: d.sync, Roots: d.roots,
	}, cursor, p.walker)
	return d
}

func (d *destination) observe(seen *scheduler.Observation) {
	seen.Unready = describe(runner.Guard(func() error {
		survey := d.survey()
		seen.Mandatory, seen.Addrs = d.mandatory(), progress.AddrsNone
		seen.Usable, seen.Replication, seen.Lifetime, seen.Bottleneck = survey.Usable, survey.Replication, survey.RecordLifetime, survey.Bottleneck
		seen.Gather, seen.Resend = survey.Gather, d.p.clockTimes(survey.Resend)
		if d.Addrs != nil {
			seen.Addrs = digestAddrs(d.Addrs())
		}
		if d.LostAt != nil {
			seen.Loss = d.LostAt().Round(0)
		}
		if d.Target == nil {
			return nil
		}
		return d.Target.Ready()
	}))
}

func (d *destination) survey() Survey {
	if network, ok := d.Target.(Network); ok {
		return network.Survey()
	}
	return Survey{Replication: 1}
}

// clockTimes converts wall times to the index's clock.
func (p *Provider) clockTimes(times map[int]time.Time) map[int]time.Time {
	offset := p.index.Clock.Offset()
	if offset == 0 {
		return times
	}
	converted := map[int]time.Time{}
	for region, at := range times {
		converted[region] = at.Add(offset)
	}
	return converted
}

func digestAddrs(addrs []multiaddr.Multiaddr) progress.Addrs {
	if len(addrs) == 0 {
		return ""
	}
	texts := make([]string, len(addrs))
	for i, addr := range addrs {
		texts[i] = string(addr.Bytes())
	}
	slices.Sort(texts)
	sum := sha256.Sum256([]byte(strings.Join(slices.Compact(texts), "")))
	return progress.Addrs(hex.EncodeToString(sum[:6]))
}

func (d *destination) deliver(ctx context.Context, job *scheduler.Job, keys []Key) scheduler.Result {
	batch := Batch{
		Keys: keys, Urgent: job.Kind == scheduler.Priority, Reprovide: job.Kind == scheduler.Sweep,
		Patience: job.Patience, Readdress: job.Readdress,
	}
	var receipt Receipt
	err := runner.Guard(func() (err error) {
		receipt, err = d.Target.Deliver(ctx, batch)
		return err
	})
	result := scheduler.Result{Records: receipt.Records, Holders: receipt.Holders, TTL: receipt.TTL}
	refusal, refused := errors.AsType[*RefusedError](err)
	switch {
	case err == nil:
	case !refused || len(refusal.Keys) == 0:
		return failure(err)
	default:
		result.Refused = map[string]string{}
		for _, key := range refusal.Keys {
			result.Refused[string(key)] = describe(refusal)
		}
	}
	return result
}

func (d *destination) sync(ctx context.Context, snapshot *index.Snapshot) scheduler.Result {
	return failure(runner.Guard(func() error { return d.Mirror.Sync(ctx, view{snapshot}) }))
}

func failure(err error) scheduler.Result {
	result := scheduler.Result{Failure: describe(err), Err: err}
	if retry, ok := errors.AsType[*RetryError](err); ok {
		result.General, result.RetryAfter = true, retry.After
	}
	return result
}

// describe is empty only for nil.
func describe(err error) string {
	if err == nil {
		return ""
	}
	return cmp.Or(err.Error(), "an error without words")
}

func (d *destination) roots(ctx context.Context, visit func(multihash.Multihash) error) error {
	roots := d.p.sources.Load().SelectRoots
	if roots == nil {
		return nil
	}
	return runner.Guard(func() error {
		return roots(ctx, func(key multihash.Multihash, covering StrategySet) error {
			if !covering.has(d.strategy) {
				return nil
			}
			return visit(key)
		})
	})
}

// view is a View of a snapshot.
type view struct{ snapshot *index.Snapshot }

func (v view) Stamp() uint64    { return v.snapshot.Seq }
func (v view) Removals() uint64 { return v.snapshot.Removed }

func (v view) Each(ctx context.Context, from uint64, visit func(multihash.Multihash, uint64) error) error {
	var arena keyspace.Arena
	return v.snapshot.Each(ctx, keyspace.Prefix{}, from, func(e progress.Entry) error {
		return visit(arena.Copy(e.Key).Hash, e.Seq)
	})
}

func (v view) Contains(ctx context.Context, keys []multihash.Multihash) ([]bool, error) {
	entries, err := v.snapshot.Find(ctx, locate(keys))
	live := make([]bool, len(entries))
	for i := range entries {
		live[i] = v.snapshot.Live(&entries[i])
	}
	return live, err
}

package main

import (
	"fmt"
	"path/filepath"
	"strconv"
	"time"

	"herald/internal/testkit/testswarm"
)

// baselineTime is long enough for an idle node's memory to level off.
const baselineTime = 20 * time.Second

// measureSteady measures one whole interval, from the moment when the provider
// has taken in all keys and has nothing left to catch up on.
func measureSteady(r *run) (figures, error) {
	baseline, err := r.idleMemory()
	if err != nil {
		return nil, err
	}
	repo := filepath.Join(r.dir, "repo")
	keys, err := r.copyPreparedRepo(repo)
	if err != nil {
		return nil, err
	}
	d, err := r.startDaemon(repo, r.column.settings, settings{"Provide.DHT.Interval": strconv.Quote(r.size.interval.String())})
	if err != nil {
		return nil, err
	}
	if err := r.awaitSteadyState(d, len(keys)); err != nil {
		return nil, err
	}
	// Connections and memory left from the first burst are not the cycle's.
	if err := r.pause(d.process, r.size.interval/6); err != nil {
		return nil, err
	}
	warmUpPeak := d.peakMebibytes()

	result, traffic, err := r.measureWindow(d.process, d.url, func() error { return r.pause(d.process, r.size.interval) })
	if err != nil {
		return nil, err
	}
	// A part of a cycle would look cheap.
	if traffic.Keys < int64(len(keys))*9/10 {
		return nil, fmt.Errorf("%w: sent %d of %d keys in one interval", errUnfinished, traffic.Keys, len(keys))
	}
	if err := r.score(result, traffic, keys); err != nil {
		return nil, err
	}
	if cycles := result[recordsPerKey] / float64(r.holders); cycles > 1.15 {
		fmt.Printf("%s: note: this interval carried %.2f times the records of one cycle\n", r.column.name, cycles)
	}
	result[extraMemory] = result[peakMemory] - baseline
	result[warmUpMemory] = warmUpPeak - baseline
	if r.column.name != herald.name {
		return result, nil
	}
	if err := d.stop(); err != nil {
		return nil, err
	}
	stored, err := r.storedBytes(filepath.Join(repo, "pebbleds"), providerNamespace)
	result[indexSize] = float64(stored) / float64(len(keys))
	return result, err
}

// measureWindow returns what p consumes, and what the servers see, while wait runs.
func (r *run) measureWindow(p *process, url string, wait func() error) (figures, testswarm.Traffic, error) {
	defer r.profile(url)()
	if err := r.swarm.Reset(); err != nil {
		return nil, testswarm.Traffic{}, err
	}
	start, err := p.beginMeasuring()
	if err == nil {
		err = wait()
	}
	if err != nil {
		return nil, testswarm.Traffic{}, err
	}
	end, err := p.usage()
	if err != nil {
		return nil, testswarm.Traffic{}, err
	}
	traffic, err := r.swarm.Traffic(testswarm.Anyone)
	return end.since(start), traffic, err
}

// idleMemory is the peak of a node with the same blocks and swarm, and providing off.
func (r *run) idleMemory() (float64, error) {
	if known, ok := r.baselines[r.size]; ok {
		return known, nil
	}
	repo := filepath.Join(r.dir, "idle")
	if _, err := r.copyPreparedRepo(repo); err != nil {
		return 0, err
	}
	d, err := r.startDaemon(repo, providingOff)
	if err != nil {
		return 0, err
	}
	defer d.kill()
	if err := r.pause(d.process, min(baselineTime, r.size.interval)); err != nil {
		return 0, err
	}
	r.baselines[r.size] = d.peakMebibytes()
	fmt.Printf("providing off: Peak memory %.0f MiB\n", r.baselines[r.size])
	return r.baselines[r.size], nil
}

func (r *run) awaitSteadyState(d *daemon, keys int) error {
	started := time.Now()
	return r.await(d.process, "a steady state", r.deliveryLimit()+r.size.interval, func() (bool, error) {
		if err := r.pause(d.process, time.Second); err != nil {
			return false, err
		}
		traffic, err := r.swarm.Traffic(testswarm.Anyone)
		if err != nil || traffic.Records == 0 {
			return false, err
		}
		sweep, err := d.sweepStats(r.ctx)
		if err != nil {
			// Stock does not always answer under load.
			return false, r.ctx.Err()
		}
		if sweep == nil {
			return true, nil
		}
		if sweep.Schedule.Keys < int64(keys) || sweep.Queues.PendingKeyProvides > 0 {
			return false, nil
		}
		// Some regions are always pending on a machine that barely keeps up.
		busyRegions := sweep.Queues.PendingRegionReprovides + int64(sweep.Operations.Ongoing.RegionReprovides+sweep.Operations.Ongoing.RegionProvides)
		return busyRegions == 0 || time.Since(started) > r.size.interval, nil
	})
}

package main

import (
	"net/http"
	"strconv"
)

var (
	waitCPU      = metric{"CPU of one wait", "%.2f ms"}
	largeWaitCPU = metric{"The same at 10 times the content", "%.2f ms"}
	waitGrowth   = metric{"Growth", "%.2f"}
)

func waitScenario(name, strategy string) scenario {
	return scenario{
		name: name, title: "provide wait with nothing new, under " + strategy, columns: []column{herald}, heraldOnly: true,
		quick: size{keys: 10_000, servers: 3}, full: size{keys: 100_000, servers: 3},
		rows:    []row{{waitCPU, ""}, {largeWaitCPU, ""}, {waitGrowth, "about 1"}},
		measure: func(r *run) (figures, error) { return measureIdleWait(r, strategy) },
	}
}

// measureIdleWait pins a tenth of the keys and copies them into MFS, and then the whole.
func measureIdleWait(r *run, strategy string) (figures, error) {
	d, err := r.startEmptyDaemon(settings{"Provide.Strategy": strconv.Quote(strategy)})
	if err != nil {
		return nil, err
	}
	f, whole := figures{}, r.size.keys
	for _, step := range []struct {
		keys   int
		metric metric
	}{{whole / 10, waitCPU}, {whole, largeWaitCPU}} {
		r.size.keys = step.keys
		root, err := output(r.addCommand(d.repo))
		if err != nil {
			return nil, err
		}
		if _, err := output(r.ipfs(d.repo, "files", "cp", "/ipfs/"+root, "/"+root)); err != nil {
			return nil, err
		}
		if f[step.metric], err = r.idleWaitMilliseconds(d); err != nil {
			return nil, err
		}
	}
	f[waitGrowth] = f[largeWaitCPU] / f[waitCPU]
	return f, nil
}

// idleWaitMilliseconds takes the mean of many waits, since /proc counts CPU in steps of 10 ms.
func (r *run) idleWaitMilliseconds(d *daemon) (float64, error) {
	const waits = 300
	wait := func() error {
		_, err := fetch(r.ctx, http.MethodPost, d.url+"/api/v0/provide/wait?timeout="+r.limit.String(), "", nil)
		return err
	}
	if err := wait(); err != nil {
		return 0, err
	}
	if err := r.pause(d.process, settleTime); err != nil {
		return 0, err
	}
	start, err := d.beginMeasuring()
	for i := 0; i < waits && err == nil; i++ {
		err = wait()
	}
	if err != nil {
		return 0, err
	}
	end, err := d.usage()
	return 1000 * end.since(start)[cpu] / waits, err
}

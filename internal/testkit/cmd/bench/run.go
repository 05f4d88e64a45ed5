package main

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"time"

	"github.com/multiformats/go-multihash"

	"herald/internal/testkit/testswarm"
	"herald/internal/testkit/testswarm/control"
)

var errUnfinished = errors.New("did not finish")

const (
	pollInterval = 50 * time.Millisecond
	startLimit   = 3 * time.Minute
	replication  = 20
)

// run is one column of one scenario, with a swarm of its own.
type run struct {
	live int // servers
	*bench
	ctx       context.Context
	name      string
	column    column
	routing   settings
	size      size
	dir       string
	swarm     *control.Client
	bootstrap []string
	holders   int // that each key should have
	processes []*process
}

func (b *bench) measure(ctx context.Context, s scenario, size size, c column) (figures, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	r := &run{bench: b, ctx: ctx, name: s.name + "-" + c.name, column: c, routing: s.routing, size: size}
	r.dir = filepath.Join(b.workDir, r.name)
	if err := os.Mkdir(r.dir, 0o700); err != nil {
		return nil, err
	}
	defer r.close()
	if err := r.startSwarm(s); err != nil {
		return nil, err
	}
	return s.measure(r)
}

func (r *run) close() {
	if r.swarm != nil {
		_ = r.swarm.Close()
	}
	for _, p := range r.processes {
		p.kill()
	}
	_ = os.RemoveAll(r.dir)
}

func (r *run) startSwarm(s scenario) error {
	addressFile := filepath.Join(r.dir, "swarm.addr")
	cmd := exec.CommandContext(r.ctx, filepath.Join(r.binDir, "swarm"), "serve",
		"-servers", strconv.Itoa(r.size.servers), "-discard="+strconv.FormatBool(!s.keepRecords), "-round-trip", s.roundTrip.String())
	if s.lan {
		cmd.Args = append(cmd.Args, "-protocol", "lan")
	}
	cmd.Env = append(os.Environ(), "SWARM_FILE="+addressFile)
	if os.Getenv("GOGC") == "" {
		// The servers share the machine with the daemon: trade their memory for CPU.
		cmd.Env = append(cmd.Env, "GOGC=200")
	}
	p, err := r.start("swarm", cmd)
	if err != nil {
		return err
	}
	if err := r.await(p, "the swarm to start", startLimit, fileExists(addressFile)); err != nil {
		return err
	}
	if r.swarm, err = control.Dial(addressFile); err != nil {
		return err
	}
	// Identities are random, so the last servers are a random choice.
	live := r.size.servers - int(s.deadShare*float64(r.size.servers))
	r.live = live
	for number := live; number < r.size.servers; number++ {
		if err := r.swarm.Kill(testswarm.Silent, number); err != nil {
			return err
		}
	}
	r.holders = min(replication, live)
	r.bootstrap, err = r.swarm.Bootstrap(3)
	return err
}

func (r *run) deliveryLimit() time.Duration {
	if r.column.extra {
		return r.extraLimit
	}
	return r.limit
}

func fileExists(path string) func() (bool, error) {
	return func() (bool, error) {
		_, err := os.Stat(path)
		return err == nil, nil
	}
}

// score adds what the servers saw of keys to f.
func (r *run) score(f figures, traffic testswarm.Traffic, keys []multihash.Multihash) error {
	placement, err := r.swarm.Placement(testswarm.Anyone, keys)
	if err != nil {
		return err
	}
	if traffic.Records == 0 || len(keys) == 0 {
		return errors.New("no record reached the servers")
	}
	f[coverage] = 100 * placement.Coverage
	f[precision] = 100 * placement.Precision
	f[holders] = placement.MeanHolders
	f[missingKeys] = float64(placement.Missing)
	f[keysSent] = float64(traffic.Keys)
	f[recordsPerKey] = float64(traffic.Records) / float64(len(keys))
	f[recordSize] = float64(traffic.RecordBytes) / float64(traffic.Records)
	f[findNode] = float64(traffic.FindNode)
	f[peakConnections] = float64(traffic.PeakConnections)
	f[dialsPerServer] = float64(traffic.AcceptedConnections) / float64(r.live)
	f[dials] = float64(traffic.AcceptedConnections + traffic.SilentDials)
	return nil
}

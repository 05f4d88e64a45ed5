package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"time"

	"herald/internal/testkit/testswarm"
	"herald/provider/kad"
)

// measureDirect runs the provider in a child process without Kubo, since adding
// ten million blocks would take far longer than announcing them. One child
// takes in the keys. A second one, as after a restart, walks all of them and
// catches up. What is measured is its next walk and a tenth of its cycle.
func measureDirect(r *run) (figures, error) {
	window := r.size.interval / 10

	idle, _, err := r.startChild(childIdle)
	if err != nil {
		return nil, err
	}
	if err := r.pause(idle, min(baselineTime, window)); err != nil {
		return nil, err
	}
	baseline := idle.peakMebibytes()
	fmt.Printf("providing off: Peak memory %.0f MiB\n", baseline)
	if err := idle.stop(); err != nil {
		return nil, err
	}

	loader, _, err := r.startChild(childLoad)
	if err != nil {
		return nil, err
	}
	if err := r.awaitChildDone(loader, childLoad); err != nil {
		return nil, err
	}
	if err := r.awaitQuietDisk(loader); err != nil {
		return nil, err
	}
	if err := loader.stop(); err != nil {
		return nil, err
	}

	sweeper, url, err := r.startChild(childSweep)
	if err != nil {
		return nil, err
	}
	if err := r.awaitChildDone(sweeper, childSweep); err != nil {
		return nil, err
	}
	// Connections and memory left from catching up are not the cycle's.
	if err := r.pause(sweeper, window/6); err != nil {
		return nil, err
	}
	restartPeak := sweeper.peakMebibytes()

	result, traffic, err := r.measureWindow(sweeper, url, func() error {
		if err := errors.Join(os.Remove(doneFile(r.dir, childSweep)), os.WriteFile(walkFile(r.dir), nil, 0o600)); err != nil {
			return err
		}
		if err := r.pause(sweeper, window); err != nil {
			return err
		}
		return r.awaitChildDone(sweeper, childSweep)
	})
	if err != nil {
		return nil, err
	}
	if err := sweeper.stop(); err != nil {
		return nil, err
	}
	keys, err := r.swarm.Keys(testswarm.Anyone)
	if err != nil {
		return nil, err
	}
	if err := r.score(result, traffic, keys); err != nil {
		return nil, err
	}
	result[extraMemory] = result[peakMemory] - baseline
	result[restartMemory] = restartPeak - baseline
	result[warmUpMemory] = loader.peakMebibytes() - baseline
	stored, err := r.storedBytes(filepath.Join(r.dir, childStore), providerNamespace)
	result[indexSize] = float64(stored) / float64(r.size.keys)
	return result, err
}

// startChild also returns the URL under which the child serves profiles.
func (r *run) startChild(mode string) (*process, string, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, "", err
	}
	args := []string{childCommand, "-mode", mode, "-dir", r.dir, "-keys", strconv.Itoa(r.size.keys), "-interval", r.size.interval.String()}
	cmd := exec.CommandContext(r.ctx, self, append(args, r.bootstrap...)...)
	cmd.Env = append(os.Environ(), kad.DialLimitVariable+"=480") // as the plugin sets it
	p, err := r.start(mode, cmd)
	if err != nil {
		return nil, "", err
	}
	if err := r.await(p, "the child to start", startLimit, fileExists(readyFile(r.dir, mode))); err != nil {
		return nil, "", err
	}
	url, err := os.ReadFile(readyFile(r.dir, mode))
	return p, string(url), err
}

func (r *run) awaitChildDone(p *process, mode string) error {
	return r.await(p, "a pass over all keys", r.limit, fileExists(doneFile(r.dir, mode)))
}

// awaitQuietDisk lets the merges and compactions that follow an intake end.
func (r *run) awaitQuietDisk(p *process) error {
	const quietTime = 3 * time.Second
	return r.await(p, "the disk to fall quiet", r.limit, func() (bool, error) {
		before, err := p.usage()
		if err == nil {
			err = r.pause(p, quietTime)
		}
		if err != nil {
			return false, err
		}
		after, err := p.usage()
		return after.writtenBytes-before.writtenBytes < mebibyte, err
	})
}

package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"
)

const mebibyte = 1 << 20

// process is a child whose resident memory is sampled for as long as it runs.
type process struct {
	cmd       *exec.Cmd
	logPath   string
	exited    chan struct{}
	exitError error
	peakBytes atomic.Int64
}

func (r *run) start(name string, cmd *exec.Cmd) (*process, error) {
	p := &process{cmd: cmd, logPath: filepath.Join(r.dir, name+".log"), exited: make(chan struct{})}
	log, err := os.Create(p.logPath)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	r.processes = append(r.processes, p)
	go func() {
		p.exitError = cmd.Wait()
		close(p.exited)
	}()
	go p.sampleMemory()
	return p, nil
}

func (p *process) sampleMemory() {
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	for {
		select {
		case <-p.exited:
			return
		case <-ticker.C:
			if kibibytes, err := p.procValue("status", "VmRSS:"); err == nil && kibibytes<<10 > p.peakBytes.Load() {
				p.peakBytes.Store(kibibytes << 10)
			}
		}
	}
}

func (p *process) peakMebibytes() float64 { return float64(p.peakBytes.Load()) / mebibyte }

func (p *process) kill() {
	_ = p.cmd.Process.Kill()
	<-p.exited
}

// stop lets the process close its datastore.
func (p *process) stop() error {
	if err := p.cmd.Process.Signal(syscall.SIGTERM); err != nil {
		return err
	}
	select {
	case <-p.exited:
		return nil
	case <-time.After(startLimit):
		return errors.New("the process ignored SIGTERM")
	}
}

func (p *process) log() string {
	const tailBytes = 2000
	text, _ := os.ReadFile(p.logPath)
	return string(text[max(0, len(text)-tailBytes):])
}

// await polls done until it holds. It fails if p exits or limit passes first.
func (r *run) await(p *process, what string, limit time.Duration, done func() (bool, error)) error {
	deadline := time.Now().Add(limit)
	for {
		if ok, err := done(); ok || err != nil {
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("%w: waited %v for %s", errUnfinished, limit, what)
		}
		if err := r.pause(p, pollInterval); err != nil {
			return fmt.Errorf("waiting for %s: %w", what, err)
		}
	}
}

// pause lets p run for a while.
func (r *run) pause(p *process, duration time.Duration) error {
	select {
	case <-r.ctx.Done():
		return r.ctx.Err()
	case <-p.exited:
		return fmt.Errorf("%s ended (%v):\n%s", p.cmd.Path, p.cmd.ProcessState, p.log())
	case <-time.After(duration):
		return nil
	}
}

// usage is what a process has consumed up to a moment.
type usage struct {
	at           time.Time
	cpu          time.Duration
	writtenBytes int64
	peakBytes    int64 // since beginMeasuring
}

func (p *process) beginMeasuring() (usage, error) {
	p.peakBytes.Store(0)
	return p.usage()
}

func (p *process) usage() (usage, error) {
	u := usage{at: time.Now(), peakBytes: p.peakBytes.Load()}
	stat, err := p.procFile("stat")
	if err != nil {
		return u, err
	}
	if u.cpu, err = parseCPU(stat); err != nil {
		return u, err
	}
	u.writtenBytes, err = p.procValue("io", "write_bytes:")
	return u, err
}

func (u usage) since(start usage) figures {
	return figures{
		elapsed:     u.at.Sub(start.at).Seconds(),
		cpu:         (u.cpu - start.cpu).Seconds(),
		diskWritten: float64(u.writtenBytes-start.writtenBytes) / mebibyte,
		peakMemory:  float64(u.peakBytes) / mebibyte,
	}
}

func (p *process) procFile(name string) (string, error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", p.cmd.Process.Pid, name))
	return string(text), err
}

func (p *process) procValue(name, label string) (int64, error) {
	text, err := p.procFile(name)
	if err != nil {
		return 0, err
	}
	return parseLabelled(text, label)
}

func parseLabelled(text, label string) (int64, error) {
	for line := range strings.Lines(text) {
		if fields := strings.Fields(line); len(fields) > 1 && fields[0] == label {
			return strconv.ParseInt(fields[1], 10, 64)
		}
	}
	return 0, fmt.Errorf("/proc does not give %s", label)
}

// parseCPU adds user and system time from the text of /proc/PID/stat.
func parseCPU(stat string) (time.Duration, error) {
	const (
		tick      = 10 * time.Millisecond // USER_HZ is 100
		userField = 11                    // counted after the command's name, which may hold spaces
	)
	fields := strings.Fields(stat[strings.LastIndexByte(stat, ')')+1:])
	if len(fields) < userField+2 {
		return 0, fmt.Errorf("unexpected process status %q", stat)
	}
	user, userErr := strconv.ParseInt(fields[userField], 10, 64)
	system, systemErr := strconv.ParseInt(fields[userField+1], 10, 64)
	return time.Duration(user+system) * tick, errors.Join(userErr, systemErr)
}

package ipns

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/namesys"
	"github.com/libp2p/go-libp2p/core/routing"
)

const (
	// batchSize bounds the records that are renewed, or sent, at a time.
	batchSize = 256
	// readyPoll is how soon an outlet that becomes usable is noticed.
	readyPoll = 500 * time.Millisecond
	// readyGrace is how long an outlet may be unusable, as at start, before that is a failure.
	readyGrace = time.Minute
	// suspectAfter failures, a record goes alone so that it cannot fail others.
	suspectAfter = 2
)

// sender gets the renewed names to one outlet.
type sender struct {
	Outlet
	config  Config
	wake    chan struct{}
	trouble trouble

	mu       sync.Mutex
	waiting  map[ipns.Name]*delivery
	sent     int64
	lastSent time.Time
}

// delivery is replaced, not changed, when its name is renewed.
type delivery struct {
	owner
	failures  int
	notBefore time.Time
}

func newSender(outlet Outlet, config Config) *sender {
	return &sender{
		Outlet: outlet, config: config, wake: make(chan struct{}, 1), waiting: map[ipns.Name]*delivery{},
		trouble: trouble{doing: "republishing IPNS names to " + outlet.Name},
	}
}

func (s *sender) add(owners []owner) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, o := range owners {
		next := &delivery{owner: o}
		if earlier := s.waiting[o.name]; earlier != nil {
			next.failures = earlier.failures
		}
		s.waiting[o.name] = next
	}
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

func (s *sender) retain(keep func(ipns.Name) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.waiting, func(name ipns.Name, _ *delivery) bool { return !keep(name) })
}

func (s *sender) run(ctx context.Context) {
	usable := time.Now()
	for ctx.Err() == nil {
		batch, pause := s.next()
		if len(batch) == 0 {
			usable = time.Now().Add(pause)
		} else if err := s.ready(); err == nil {
			s.send(ctx, batch)
			usable = time.Now()
			continue
		} else if pause = readyPoll; time.Since(usable) >= readyGrace {
			s.trouble.note(err)
			usable = time.Now()
		}
		select {
		case <-time.After(pause):
		case <-s.wake:
		case <-ctx.Done():
		}
	}
}

// next returns the neighbouring names to send now, or how long there are none.
func (s *sender) next() (batch []*delivery, pause time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	pause = longestSleep
	var suspect *delivery
	for _, d := range s.waiting {
		switch wait := time.Until(d.notBefore); {
		case wait > 0:
			pause = min(pause, wait)
		case d.failures < suspectAfter:
			batch = append(batch, d)
		case suspect == nil || d.notBefore.Before(suspect.notBefore):
			suspect = d
		}
	}
	if len(batch) == 0 && suspect != nil {
		return []*delivery{suspect}, 0
	}
	slices.SortFunc(batch, func(a, b *delivery) int { return a.region - b.region })
	return batch[:min(len(batch), batchSize)], pause
}

func (s *sender) send(ctx context.Context, batch []*delivery) {
	var readable []*delivery
	var records []Record
	for _, d := range batch {
		if data, err := s.config.Records.Get(ctx, namesys.IpnsDsKey(d.name)); err == nil {
			readable, records = append(readable, d), append(records, Record{Name: d.name, Public: d.public, Data: data})
		} else {
			s.settle(d, err)
		}
	}
	if len(records) == 0 {
		return
	}
	for i, err := range s.Put(ctx, records) {
		if ctx.Err() == nil {
			s.settle(readable[i], err)
		}
	}
}

func (s *sender) settle(d *delivery, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil && !errors.Is(err, routing.ErrNotSupported) {
		d.failures++
		d.notBefore = time.Now().Add(backOff(d.failures, s.config.Period))
		s.trouble.note(fmt.Errorf("%s: %w", d.name, err))
		return
	}
	if s.waiting[d.name] == d {
		delete(s.waiting, d.name)
	}
	if err == nil {
		s.sent, s.lastSent = s.sent+1, now()
	}
}

package ipns

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/libp2p/go-libp2p/core/routing"

	"herald/internal/signal"
)

const (
	// batchSize bounds the records that are renewed, or sent, at a time.
	batchSize = 256
	// readyPoll is how soon an outlet that becomes usable is noticed.
	readyPoll = 500 * time.Millisecond
	// readyGrace is how long an outlet may be unusable, as at start, before that is a failure.
	readyGrace = time.Minute
	// suspectAfter failures, a record goes apart so that it cannot fail others.
	suspectAfter = 2
	// suspectPause follows the failure of a suspect, so that an outlet that is down
	// is not asked as often as there are names.
	suspectPause = time.Second
)

// sender gets the names that are due to one outlet.
type sender struct {
	Outlet
	republisher *Republisher
	wake        signal.Flag
	trouble     trouble

	mu       sync.Mutex
	waiting  map[ipns.Name]*delivery
	sent     int64
	lastSent time.Time
	// abstains is why the outlet's server takes no records, if it has said so.
	abstains string
	// suspects is how many go together. It doubles for as long as they succeed.
	suspects     int
	suspectsFrom time.Time
}

// delivery is replaced, not changed, when its name is due again.
type delivery struct {
	subject
	queued    time.Time
	failures  int
	notBefore time.Time
	// accompanied is set while a suspect goes with others, which may be what fails.
	accompanied bool
	// newer is the record whose discovery elsewhere made the name due, if one did.
	newer []byte
}

func newSender(outlet Outlet, r *Republisher) *sender {
	doing := "republishing IPNS names to "
	if outlet.Put == nil {
		doing = "looking for followed IPNS names at "
	}
	return &sender{
		Outlet: outlet, republisher: r, wake: signal.NewFlag(), waiting: map[ipns.Name]*delivery{}, suspects: 1,
		trouble: trouble{doing: doing + outlet.Name},
	}
}

// add queues names. An outlet that is only read has no use for the node's own.
func (s *sender) add(subjects ...subject) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, subject := range subjects {
		if subject.followed || s.Put != nil {
			s.queue(subject)
		}
	}
}

// addNewer queues a followed name for which another outlet had a newer record.
func (s *sender) addNewer(record Record) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.Put != nil {
		s.queue(followedSubject(record.Name)).newer = record.Data
	}
}

// queue keeps a name's count of failures. The caller holds mu.
func (s *sender) queue(subject subject) *delivery {
	next := &delivery{subject: subject, queued: time.Now()}
	if earlier := s.waiting[subject.name]; earlier != nil {
		next.failures = earlier.failures
	}
	s.waiting[subject.name] = next
	s.wake.Raise()
	return next
}

func (s *sender) drop(gone func(*delivery) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.waiting, func(_ ipns.Name, d *delivery) bool { return gone(d) })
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
	var suspects []*delivery
	for _, d := range s.waiting {
		wait, suspect := time.Until(d.notBefore), d.failures >= suspectAfter
		if suspect {
			wait = max(wait, time.Until(s.suspectsFrom))
		}
		switch {
		case wait > 0:
			pause = min(pause, wait)
		case suspect:
			suspects = append(suspects, d)
		default:
			batch = append(batch, d)
		}
	}
	if len(batch) == 0 {
		slices.SortFunc(suspects, func(a, b *delivery) int { return a.notBefore.Compare(b.notBefore) })
		suspects = suspects[:min(len(suspects), s.suspects)]
		for _, d := range suspects {
			d.accompanied = len(suspects) > 1
		}
		return suspects, pause
	}
	slices.SortFunc(batch, func(a, b *delivery) int { return a.region - b.region })
	return batch[:min(len(batch), batchSize)], pause
}

// send reads each record only now, so that it sends none that has been replaced.
func (s *sender) send(ctx context.Context, batch []*delivery) {
	var sendable []*delivery
	var records []Record
	for _, d := range s.refresh(ctx, batch) {
		data, err := s.republisher.recordOf(ctx, d.subject)
		if data != nil && s.Put != nil {
			sendable, records = append(sendable, d), append(records, Record{Name: d.name, Data: data})
		} else if ctx.Err() == nil {
			s.settle(d, nil, err)
		}
	}
	if len(records) == 0 {
		return
	}
	s.Put(ctx, records, func(i int, err error) {
		if ctx.Err() != nil {
			return
		}
		d := sendable[i]
		s.settle(d, records[i].Data, err)
		if d.followed {
			return
		}
		// A publish may have overtaken this put, and not every router keeps the newer record.
		if latest, _ := s.republisher.recordOf(ctx, d.subject); latest != nil && !bytes.Equal(latest, records[i].Data) {
			s.add(d.subject)
		}
	})
}

// refresh asks the outlet for the followed names of a batch, and returns the names
// that can be sent. One that could not be asked for cannot: the outlet may hold a
// newer record, and not every router would refuse to replace it.
func (s *sender) refresh(ctx context.Context, batch []*delivery) (sendable []*delivery) {
	var followed []*delivery
	var names []ipns.Name
	for _, d := range batch {
		if d.followed {
			followed, names = append(followed, d), append(names, d.name)
		} else {
			sendable = append(sendable, d)
		}
	}
	if len(names) == 0 {
		return sendable
	}
	found := newFindings(names)
	for i, err := range s.Get(ctx, names, found.consider) {
		if newest := found.of(i); newest != nil {
			err = s.republisher.offer(ctx, Record{Name: names[i], Data: newest})
		}
		if !failed(err) {
			sendable = append(sendable, followed[i])
		} else if ctx.Err() == nil {
			s.settle(followed[i], nil, fmt.Errorf("looking for a newer record: %w", err))
		}
	}
	return sendable
}

// settle takes the outcome of sending a record. With neither a record nor an
// error, there was nothing to send.
func (s *sender) settle(d *delivery, record []byte, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.paceSuspects(d, err)
	if failed(err) {
		s.fail(d, err)
		return
	}
	if latest := s.waiting[d.name]; latest == d || latest != nil && record != nil && bytes.Equal(latest.newer, record) {
		delete(s.waiting, d.name)
	}
	if record != nil {
		s.noteAnswer(err)
	}
}

// paceSuspects probes with one suspect at a time while they fail. The caller holds mu.
func (s *sender) paceSuspects(d *delivery, err error) {
	switch {
	case d.failures < suspectAfter:
	case failed(err):
		s.suspects, s.suspectsFrom = 1, time.Now().Add(suspectPause)
	case !time.Now().Before(s.suspectsFrom): // or else another of the batch has just failed
		s.suspects = min(s.suspects+1, batchSize)
	}
}

// fail puts a delivery off, unless it is to be tried alone first. The caller holds mu.
func (s *sender) fail(d *delivery, err error) {
	if !d.accompanied {
		d.failures++
		d.notBefore = time.Now().Add(s.republisher.retries.Pause(d.failures))
	}
	s.trouble.note(fmt.Errorf("%s: %w", d.name, err))
}

// noteAnswer counts a confirmation, or keeps the reason for an abstention. The
// caller holds mu.
func (s *sender) noteAnswer(err error) {
	if err == nil {
		s.sent, s.lastSent, s.abstains = s.sent+1, now(), ""
	} else if err.Error() != routing.ErrNotSupported.Error() { // the bare error gives no reason
		s.abstains = fmt.Sprintf("%.500s", err)
	}
}

// published takes the outcome of a put that `name publish` began at some time.
func (s *sender) published(subject subject, began time.Time, err error) {
	// The built-in DHT settles for the LAN while the WAN has no peers.
	elsewhere := err == nil && s.ready() != nil
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case elsewhere || errors.Is(err, context.Canceled):
		s.queue(subject)
	case failed(err):
		s.fail(s.queue(subject), err)
	default:
		if d := s.waiting[subject.name]; d != nil && d.queued.Before(began) {
			delete(s.waiting, subject.name)
		}
		s.noteAnswer(err)
	}
}

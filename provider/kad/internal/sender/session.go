package sender

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"herald/internal/backoff"
	"herald/internal/signal"
	"herald/provider/internal/keyspace"
	"herald/provider/kad/internal/peermap"
)

// shortagePatience is how long a session waits out a limit of this node. It spans
// a trim by the connection manager.
const shortagePatience = time.Minute

var shortageBackoff = backoff.Policy{First: 50 * time.Millisecond, Max: 2 * time.Second}

// session is one run of RPCs to one server, with keys to hand over or a gap to ask about.
type session struct {
	send   *batchSend
	server *peermap.Server
	visit  *visit
	keys   peermap.Spans
	find   *keyspace.Key

	// waitingSince is when its last dial or request began.
	waitingSince time.Time
	total        int
	spent        time.Duration
	buffer       []keyspace.Key

	// patient is set for the second attempt, which has the longest deadline.
	patient bool
	// records were in the request that is under way, or that failed.
	records int
	// The first suspects of the keys were in a window that was reset. Before it
	// looks among them, the session is checking that the server answers at all.
	suspects          int
	checking, checked bool
	// shortages counts the node's own failures in a row, since shortSince.
	shortages  int
	shortSince time.Time
}

func (t *session) run(ctx context.Context) (err error) {
	defer recovered(&err)
	t.total, t.waitingSince = t.keys.Len(), now()
	defer t.setWaiting(time.Time{})
	for {
		if err = t.attempt(ctx); err == nil || ctx.Err() != nil {
			return err
		}
		pause, again := t.retry(err)
		if again && t.total > 0 && len(t.keys) == 0 { // the last was refused
			return nil
		}
		if !again || !signal.Sleep(ctx, pause) {
			return err
		}
	}
}

// retry decides whether a failed attempt is followed by another.
func (t *session) retry(err error) (pause time.Duration, again bool) {
	e, s := t.send, t.server
	e.mu.Lock()
	defer e.mu.Unlock()
	switch {
	case errors.Is(err, ErrShortage):
		if t.shortages++; t.shortages == 1 {
			t.shortSince = time.Now()
		}
		s.WaitingSince = time.Time{}
		return shortageBackoff.Pause(t.shortages), time.Since(t.shortSince) < shortagePatience && !e.health.Starved()
	case errors.Is(err, ErrReset) && t.records > 0:
		t.spent += now().Sub(t.waitingSince).Abs()
		return 0, t.noteReset(t.records)
	case s.Healthy() && !t.patient && (errors.Is(err, ErrTimeout) || errors.Is(err, ErrReset)):
		// The connection may have gone stale, or the server have paused.
		t.patient, s.Window = true, max(minWindow, window(s)/4)
		if s.WaitingSince.IsZero() {
			s.WaitingSince = now()
		}
		return 0, true
	}
	return 0, false
}

func (t *session) setWaiting(since time.Time) {
	t.send.mu.Lock()
	defer t.send.mu.Unlock()
	if since.IsZero() || t.server.WaitingSince.IsZero() {
		t.server.WaitingSince = since
	}
}

func (t *session) attempt(ctx context.Context) error {
	t.records = 0
	conn, err := t.open(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	select {
	case t.send.sending <- struct{}{}:
		defer func() { <-t.send.sending }()
	case <-ctx.Done():
		return ctx.Err()
	}
	for first := true; first || len(t.keys) > 0; first = false {
		request, err := t.nextRequest()
		if err != nil {
			return err
		}
		t.waitingSince, t.records = now(), len(request.Announce)
		reply, err := conn.Exchange(ctx, request)
		if err != nil {
			return err
		}
		t.noteReply(reply, conn.Addr())
	}
	return nil
}

func (t *session) open(ctx context.Context) (Conn, error) {
	e, s := t.send, t.server
	e.mu.Lock()
	contact, timeout, healthy := peermap.Contact{ID: s.ID, Addrs: s.Addrs}, e.pace.dialDeadline(s), s.Healthy()
	e.mu.Unlock()
	if !healthy {
		t.setWaiting(now())
	}
	var dialed time.Time
	conn, err := e.config.Network.Open(ctx, contact, OpenOptions{Urgent: e.Urgent, Batch: e.ref, DialTimeout: timeout, OnDial: func() {
		dialed, t.waitingSince = time.Now(), now()
		t.setWaiting(now())
	}})
	if err == nil && !dialed.IsZero() {
		e.mu.Lock()
		defer e.mu.Unlock()
		s.DialTook = time.Since(dialed)
		e.pace.dial.add(s.DialTook)
		e.outdated = e.noteSuccess(dialed.Round(0)) || e.outdated
		if healthy {
			s.WaitingSince = time.Time{}
		}
	}
	return conn, err
}

func (t *session) nextRequest() (Request, error) {
	e, s := t.send, t.server
	e.mu.Lock()
	defer e.mu.Unlock()
	request := Request{Find: t.find}
	if len(t.keys) > 0 {
		t.takeLacking()
		if t.lagging() {
			return Request{}, fmt.Errorf("%w: %d of %d records in %s", errSlow, t.total-t.keys.Len(), t.total, t.spent.Round(time.Second))
		}
		if !t.checking {
			request = e.request(t.nextKeys())
		}
		if !e.values {
			request.Traits = new(s.Traits)
		}
		// The receipt doubles as the server's account of its neighbours.
		freshness := e.servers.Freshness
		if e.Patience == 0 {
			freshness = min(freshness, eagerFreshness)
		}
		if t.checking || t.spent == 0 && (t.patient || now().Sub(s.Asked).Abs() >= freshness) {
			request.Find = &keyspace.Key{Position: s.Position, Hash: []byte(s.ID)}
			s.Asked = now() // so that other visits do not ask meanwhile
		}
	}
	request.Timeout = e.config.SendTimeout
	if !t.patient {
		request.Timeout = e.pace.replyDeadline(s, e.config.SendTimeout)
	}
	return request, nil
}

// takeLacking adds the keys that the server has become due meanwhile, which would
// otherwise need another session.
func (t *session) takeLacking() {
	if v := t.visit; len(v.lacking) > 0 && t.suspects == 0 {
		more := t.send.needed(t.server, v.lacking.Without(v.done).Without(t.keys))
		v.lacking, t.keys, t.total = nil, t.keys.Union(more), t.total+more.Len()
	}
}

func (t *session) nextKeys() []keyspace.Key {
	spans := t.keys.Head(window(t.server))
	size := t.narrow(spans)
	if t.send.Readdress && len(t.visit.held) == 0 && mayKeepAddrsPerPeer(t.server) {
		size = 1
	}
	spans = spans.Head(size)
	keys := t.send.gatherKeys(t.buffer, spans)
	if len(spans) > 1 {
		t.buffer = keys
	}
	return keys
}

// lagging reports whether the server has had its time. Until another has
// finished, the slowness may be this node's own.
func (t *session) lagging() bool {
	e := t.send
	if t.spent <= max(e.config.SendTimeout, e.Patience) {
		return false
	}
	var perRecord time.Duration
	if len(e.recordTimes) > 0 {
		perRecord = slowFactor * e.recordTimes[len(e.recordTimes)/2]
	} else if len(e.active) > 1 {
		return false
	}
	if k := e.config.Replication; perRecord == 0 || e.servers.Count((*peermap.Server).Healthy, k+1) <= k {
		perRecord = max(perRecord, healthyRecordTime)
	}
	return t.spent > time.Duration(t.total)*perRecord
}

func (t *session) noteReply(reply Reply, addr string) {
	e, s := t.send, t.server
	e.mu.Lock()
	defer e.mu.Unlock()
	at := now()
	e.outdated = e.noteAnswer() || e.outdated
	t.shortages, t.checking, t.checked = 0, false, t.checked || t.checking
	if traits := s.Traits.Merge(reply.Traits); traits != s.Traits {
		s.Traits, e.anyOpaque, e.outdated = traits, e.anyOpaque || traits.Opaque(), e.outdated || traits.Opaque()
	}
	// A server that answers questions but has refused records is not cleared by an answer.
	if reply.Taken > 0 || s.Healthy() || s.Answered.IsZero() {
		e.servers.Answered(s, addr, at)
	}
	e.pace.noteReply(s, reply.Taken, reply.Took)
	t.spent += max(reply.Took, 1)
	if reply.CloserPeers != nil && e.servers.Learn(s, *reply.CloserPeers, at) {
		e.outdated = true
	}
	taken := t.keys.Head(reply.Taken)
	t.keys = t.keys.Without(taken)
	if len(t.keys) == 0 && t.total >= minWindow {
		perRecord := t.spent / time.Duration(t.total)
		at, _ := slices.BinarySearch(e.recordTimes, perRecord)
		e.recordTimes = slices.Insert(e.recordTimes, at, perRecord)
	}
	if len(taken) == 0 {
		return
	}
	e.accepted, t.visit.done = true, t.visit.done.Union(taken)
	if !reply.Absent {
		t.visit.held = t.visit.held.Union(taken)
	}
	if e.announces {
		s.KnownAddrs = reply.Addrs
		t.noteTaken(taken)
		t.keys = e.needed(s, t.keys)
	}
}

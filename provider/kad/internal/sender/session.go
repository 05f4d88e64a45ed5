package sender

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"herald/provider/internal/keyspace"
	"herald/provider/kad/internal/peermap"
)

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
	// refused is set if the server turned down a provider record for its key.
	refused bool
}

func (t *session) run(ctx context.Context) (err error) {
	defer recovered(&err)
	e, s := t.send, t.server
	t.total, t.waitingSince = t.keys.Len(), now()
	defer t.setWaiting(time.Time{})
	err = t.attempt(ctx, false)

	// A connection that had gone stale, or a pause, gets a healthy server one
	// more attempt, with the longest deadline.
	e.mu.Lock()
	again := s.Healthy() && (errors.Is(err, ErrTimeout) || errors.Is(err, ErrReset)) && ctx.Err() == nil
	if again {
		s.Window = max(minWindow, window(s)/4)
	}
	e.mu.Unlock()
	if !again {
		return err
	}
	t.setWaiting(now())
	return t.attempt(ctx, true)
}

func (t *session) setWaiting(since time.Time) {
	t.send.mu.Lock()
	defer t.send.mu.Unlock()
	if since.IsZero() || t.server.WaitingSince.IsZero() {
		t.server.WaitingSince = since
	}
}

func (t *session) attempt(ctx context.Context, patient bool) error {
	conn, err := t.open(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	for first := true; first || len(t.keys) > 0; first = false {
		request, err := t.nextRequest(patient)
		if err != nil {
			return err
		}
		t.waitingSince = now()
		reply, err := conn.Exchange(ctx, request)
		if err != nil {
			return err
		}
		t.refused = t.refused || reply.Absent && len(request.Announce) > 0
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
	conn, err := e.config.Network.Open(ctx, contact, OpenOptions{Urgent: e.Urgent, DialTimeout: timeout, OnDial: func() {
		dialed, t.waitingSince = time.Now(), now()
		t.setWaiting(now())
	}})
	if err == nil && !dialed.IsZero() {
		e.mu.Lock()
		defer e.mu.Unlock()
		s.DialTook = time.Since(dialed)
		e.pace.dial.add(s.DialTook)
		e.noteDial()
		if healthy {
			s.WaitingSince = time.Time{}
		}
	}
	return conn, err
}

func (t *session) nextRequest(patient bool) (Request, error) {
	e, s := t.send, t.server
	e.mu.Lock()
	defer e.mu.Unlock()
	request := Request{Find: t.find}
	if len(t.keys) > 0 {
		if t.lagging() {
			return Request{}, fmt.Errorf("%w: %d of %d records in %s", errSlow, t.total-t.keys.Len(), t.total, t.spent.Round(time.Second))
		}
		request = e.request(t.gather(t.keys.Head(window(s))))
		// The receipt doubles as the server's account of its neighbours.
		freshness := e.servers.Freshness
		if e.Patience == 0 {
			freshness = min(freshness, eagerFreshness)
		}
		if t.spent == 0 && (patient || now().Sub(s.Asked).Abs() >= freshness) {
			request.Find = &keyspace.Key{Position: s.Position, Hash: []byte(s.ID)}
			s.Asked = now() // so that other visits do not ask meanwhile
		}
	}
	request.Timeout = e.config.SendTimeout
	if !patient {
		request.Timeout = e.pace.replyDeadline(s, e.config.SendTimeout)
	}
	return request, nil
}

// gather returns the keys of the spans, copying them only if they are apart.
func (t *session) gather(spans peermap.Spans) []keyspace.Key {
	if len(spans) == 1 {
		return t.send.Keys[spans[0].From:spans[0].To]
	}
	t.buffer = slices.Grow(t.buffer[:0], spans.Len())
	for _, span := range spans {
		t.buffer = append(t.buffer, t.send.Keys[span.From:span.To]...)
	}
	return t.buffer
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
	for _, span := range taken {
		e.accepted = true
		t.visit.done = t.visit.done.Add(span)
		if !reply.Absent {
			t.visit.held = t.visit.held.Add(span)
		}
	}
}

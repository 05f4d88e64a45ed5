package sender

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"herald/internal/signal"
	"herald/provider/kad/internal/lookup"
	"herald/provider/kad/internal/peermap"
)

const (
	// A search gives a server as long as kad-dht does. It can afford to, since it
	// waits for a late one only when it has too little to end with.
	dialPatience, replyPatience = 15 * time.Second, 10 * time.Second
	// shortageTries, shortagePause apart, give the pool time to make room.
	shortageTries = 4
	shortagePause = 250 * time.Millisecond
)

// call is one request of a search. Sender.mu guards it until it has ended.
type call struct {
	search *Search
	server *peermap.Server
	cancel context.CancelFunc
	// background is set for the map's own upkeep, which nobody waits for.
	background bool

	// dialing is since when a dial is under way, this call's own if dialed is set.
	began, dialing, sent time.Time
	dialed, connected    bool
	crowded              atomic.Bool
	// provenDial numbers its dial, if that went to a server which was thought alive.
	provenDial int
	// sampled is set once the dial has counted towards the share that is late, and
	// doubted is what it added to that.
	sampled          bool
	doubted          float64
	abandoned, ended bool
	// A spare call only dials, and is then retracted.
	spare, retracted bool
	// cut is the failure of a call that was overdue when its search had ended.
	cut error

	reply  Reply
	closer []*peermap.Server
	err    error
}

func (s *Search) start(server *peermap.Server) {
	ctx, cancel := context.WithCancel(s.life)
	c := &call{search: s, server: server, cancel: cancel, began: now()}
	s.calls[server.ID] = c
	s.running.Go(func() {
		defer cancel()
		c.run(ctx)
		s.changed.Raise()
	})
}

func (c *call) run(ctx context.Context) {
	reply, addr, err := c.persist(ctx)
	s := c.search
	if err == nil {
		s.query.Observe(Event{Step: Replied, Server: c.server.ID, Reply: reply})
	} else if ctx.Err() == nil {
		s.query.Observe(Event{Step: Failed, Server: c.server.ID, Err: err})
	}
	s.sender.mu.Lock()
	defer s.sender.mu.Unlock()
	c.reply, c.err, c.ended = reply, err, true
	s.ended = append(s.ended, c)
	if err == nil {
		c.noteReply(addr)
	} else if c.cut != nil {
		c.err, s.silent = c.cut, append(s.silent, c)
	} else if ctx.Err() == nil && (errors.Is(err, ErrDial) || errors.Is(err, ErrTimeout)) {
		// Other failures are about this kind of request, and say nothing of the next.
		s.silent = append(s.silent, c)
	}
	if s.sender.health.Answered.Before(s.began) {
		return
	}
	for _, silent := range s.silent {
		silent.sample(true)
		if !silent.connected {
			s.sender.exodus.noteSilence(silent.provenDial, now())
		}
		s.sender.noteSilence(silent.server, silent.err, s.began)
		if silent.cut == nil && !silent.background {
			silent.server.WaitedOut = true
		}
		if onGone := s.sender.config.OnGone; onGone != nil && silent.server.Gone() {
			onGone(silent.server.ID)
		}
	}
	s.silent = nil
}

// persist tries again after a failure that need not be the server's.
func (c *call) persist(ctx context.Context) (reply Reply, addr string, err error) {
	began, patience := time.Now(), dialPatience
	for tries := 1; ; tries++ {
		reply, addr, err = c.attempt(ctx, patience)
		switch {
		case ctx.Err() != nil:
			return reply, addr, err
		case errors.Is(err, ErrShortage) && tries < shortageTries && signal.Sleep(ctx, shortagePause):
		case errors.Is(err, ErrReset) && tries == 1: // The connection may have been on its way down.
		case errors.Is(err, ErrDial) && tries == 1 && !c.dialed && !c.background:
			// It joined the dial of another, which may have had less time.
			patience = max(minDeadline, patience-time.Since(began))
		default:
			return reply, addr, err
		}
	}
}

// cutIfOverdue holds a call that nobody waits for to the deadlines of a sweep, so
// that a dead server does not keep its place in the budget.
func (c *call) cutIfOverdue(at time.Time) {
	sender := c.search.sender
	switch {
	case c.ended || c.cut != nil:
		return
	case c.dialed && !c.connected && at.Sub(c.dialing) > sender.pace.dialDeadline(c.server):
		c.cut = ErrDial
	case c.connected && !c.sent.IsZero() && at.Sub(c.sent) > sender.pace.replyDeadline(c.server, sender.config.SendTimeout):
		c.cut = ErrTimeout
	default:
		return
	}
	c.cancel()
}

func (c *call) attempt(ctx context.Context, patience time.Duration) (reply Reply, addr string, err error) {
	defer recovered(&err)
	conn, err := c.open(ctx, patience)
	if err != nil {
		return Reply{}, "", err
	}
	defer conn.Close()
	sender, request := c.search.sender, c.search.query.Request
	sender.mu.Lock()
	request.Timeout = max(replyPatience, sender.config.SendTimeout)
	if c.background {
		request.Timeout = sender.pace.replyDeadline(c.server, sender.config.SendTimeout)
	}
	abandoned := c.abandoned || c.spare && c.dialed
	if abandoned {
		// That it can be dialed is all that is left to learn.
		c.retracted = true
		c.cancel()
		// The peer that a search is for may be no server at all.
		if request.Want != WantPeers || request.Find == nil || c.server.Position != request.Find.Position {
			sender.noteAlive(c.server, conn.Addr())
		}
	}
	sender.mu.Unlock()
	if abandoned {
		return Reply{}, "", context.Canceled
	}
	c.search.query.Observe(Event{Step: Sending, Server: c.server.ID})
	c.noteThrottle(false)
	request.OnThrottle = c.noteThrottle
	reply, err = conn.Exchange(ctx, request)
	return reply, conn.Addr(), err
}

// noteThrottle keeps a wait for this node's upload limit from making the server late.
func (c *call) noteThrottle(waiting bool) {
	c.search.sender.mu.Lock()
	defer c.search.sender.mu.Unlock()
	if c.sent = now(); waiting {
		c.sent = time.Time{}
	}
}

func (c *call) open(ctx context.Context, timeout time.Duration) (Conn, error) {
	sender, s := c.search.sender, c.server
	sender.mu.Lock()
	contact, dialed, began := peermap.Contact{ID: s.ID, Addrs: s.Addrs}, false, time.Now()
	if c.background {
		timeout = sender.pace.dialDeadline(s)
	}
	sender.mu.Unlock()
	options := OpenOptions{Urgent: !c.background, Lookup: !c.background, DialTimeout: timeout, Crowded: &c.crowded, OnDial: func() {
		queued := !c.background && time.Since(began) > queuedAfter
		c.search.query.Observe(Event{Step: Dialing, Server: s.ID})
		sender.mu.Lock()
		defer sender.mu.Unlock()
		if proven(s) {
			c.provenDial = sender.exodus.begin()
		}
		if queued {
			sender.timing.queued = now()
		}
		c.dialing, s.WaitingSince = now(), now()
		dialed, c.dialed, c.connected, c.sent = true, true, false, time.Time{}
	}}
	conn, err := sender.config.Network.Open(ctx, contact, options)

	sender.mu.Lock()
	defer sender.mu.Unlock()
	c.connected = err == nil
	if !dialed {
		return conn, err
	}
	s.WaitingSince = time.Time{}
	if took := now().Sub(c.dialing); err == nil && took > 0 {
		c.sample(took > sender.usualDial())
		sender.timing.dial.add(took)
		s.DialTook = took
		sender.pace.dial.add(took)
		sender.noteSuccess(c.dialing)
		c.search.changed.Raise() // A search for a peer ends with this connection.
	}
	return conn, err
}

// noteAlive returns the server as the map has it: one that answers is taken in,
// whoever named it.
func (c *Sender) noteAlive(s *peermap.Server, addr string) *peermap.Server {
	if !c.servers.Knows(s.ID) {
		if mapped := c.servers.Add(peermap.Contact{ID: s.ID, Addrs: s.Addrs}, now()); mapped != nil {
			s = mapped
		}
	}
	if s.Healthy() || s.Dead() { // An answer does not clear one that refuses records.
		c.servers.Answered(s, addr, now())
	}
	return s
}

func (c *call) noteReply(addr string) {
	sender := c.search.sender
	s := sender.noteAlive(c.server, addr)
	sender.noteAnswer()
	sender.timing.reply.add(max(c.reply.Took, 1))
	if named := c.reply.CloserPeers; named != nil {
		sender.servers.Learn(s, *named, now())
		for _, contact := range named.Contacts {
			c.closer = append(c.closer, sender.servers.Find(contact))
		}
	}
}

// status implements lookup.Judge.
func (s *Search) status(server *peermap.Server) lookup.Status {
	sender, c, at := s.sender, s.calls[server.ID], now()
	status := lookup.Status{Connected: sender.connected(server.ID), Dead: server.Dead()}
	status.Resting = status.Dead && !status.Connected &&
		(sender.servers.BackingOff(server, at) || sender.timing.dialsAreScarce(at) && !server.Revived())
	switch {
	case c == nil:
		status.Late = !status.Connected && sender.dialIsLate(server, server.WaitingSince, at)
	case c.ended:
	case c.connected:
		status.Dead = status.Dead && !c.dialed
		status.Late = sender.replyIsLate(c.sent, at)
	default:
		if c.dialing.IsZero() { // It may have joined the dial of another.
			c.dialing = server.WaitingSince
		}
		if status.Late = sender.dialIsLate(server, c.dialing, at); status.Late {
			c.sample(true)
		}
	}
	// In a small network each server counts, so one that may only be far away is waited for.
	status.Gone = status.Dead && (server.Gone() || s.manyLive && server.NeverReached())
	// A record goes to no more servers than need it.
	if !status.Connected && s.query.Request.Put == nil {
		status.Doubt = *sender.timing.doubtOf(server)
	}
	return status
}

func (c *Sender) connected(id peer.ID) bool {
	return c.config.Connected != nil && c.config.Connected(id)
}

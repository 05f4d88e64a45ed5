package sender

import (
	"context"
	"errors"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"herald/provider/kad/internal/lookup"
	"herald/provider/kad/internal/peermap"
)

// call is one request of a search. Sender.mu guards it until it has ended.
type call struct {
	search *Search
	server *peermap.Server
	cancel context.CancelFunc
	// background is set for the map's own upkeep, which nobody waits for.
	background bool

	// dialing is since when a dial is under way, this call's own if dialed is set.
	dialing, sent     time.Time
	dialed, connected bool
	// sampled is set once the dial has counted towards the share that is late.
	sampled          bool
	abandoned, ended bool

	reply  Reply
	closer []*peermap.Server
	err    error
}

func (s *Search) start(server *peermap.Server) {
	ctx, cancel := context.WithCancel(s.life)
	c := &call{search: s, server: server, cancel: cancel}
	s.calls[server.ID] = c
	s.running.Go(func() {
		defer cancel()
		c.run(ctx)
		s.changed.Raise()
	})
}

func (c *call) run(ctx context.Context) {
	reply, addr, err := c.attempt(ctx)
	// A connection that was there already may have been on its way down.
	if errors.Is(err, ErrReset) && !c.dialed && ctx.Err() == nil {
		reply, addr, err = c.attempt(ctx)
	}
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
	} else if ctx.Err() == nil && (errors.Is(err, ErrDial) || errors.Is(err, ErrTimeout)) {
		// Other failures are about this kind of request, and say nothing of the next.
		s.silent = append(s.silent, c)
	}
	if s.sender.health.Answered.Before(s.began) {
		return
	}
	for _, silent := range s.silent {
		silent.sample(true)
		s.sender.noteSilence(silent.server, silent.err, s.began)
	}
	s.silent = nil
}

func (c *call) attempt(ctx context.Context) (reply Reply, addr string, err error) {
	defer recovered(&err)
	conn, err := c.open(ctx)
	if err != nil {
		return Reply{}, "", err
	}
	defer conn.Close()
	sender, request := c.search.sender, c.search.query.Request
	sender.mu.Lock()
	request.Timeout = sender.pace.replyDeadline(c.server, sender.config.SendTimeout)
	abandoned := c.abandoned
	if abandoned {
		// That it can be dialed is all that is left to learn.
		c.cancel()
		sender.noteAlive(c.server, conn.Addr())
	}
	sender.mu.Unlock()
	if abandoned {
		return Reply{}, "", context.Canceled
	}
	c.search.query.Observe(Event{Step: Sending, Server: c.server.ID})
	sender.mu.Lock()
	c.sent = now()
	sender.mu.Unlock()
	reply, err = conn.Exchange(ctx, request)
	return reply, conn.Addr(), err
}

func (c *call) open(ctx context.Context) (Conn, error) {
	sender, s := c.search.sender, c.server
	sender.mu.Lock()
	contact, timeout := peermap.Contact{ID: s.ID, Addrs: s.Addrs}, sender.pace.dialDeadline(s)
	sender.mu.Unlock()
	options := OpenOptions{Urgent: !c.background, Keep: !c.background, DialTimeout: timeout, OnDial: func() {
		c.search.query.Observe(Event{Step: Dialing, Server: s.ID})
		sender.mu.Lock()
		defer sender.mu.Unlock()
		c.dialing, c.dialed, s.WaitingSince = now(), true, now()
	}}
	conn, err := sender.config.Network.Open(ctx, contact, options)

	sender.mu.Lock()
	defer sender.mu.Unlock()
	c.connected = err == nil
	if !c.dialed {
		return conn, err
	}
	s.WaitingSince = time.Time{}
	if took := now().Sub(c.dialing); err == nil && took > 0 {
		c.sample(sender.dialIsLate(c.dialing, now()))
		sender.timing.dial.add(took)
		s.DialTook = took
		sender.pace.dial.add(took)
		sender.noteSuccess(true)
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
	sender.noteSuccess(false)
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
	status.Resting = status.Dead && !status.Connected && sender.servers.BackingOff(server, at)
	switch {
	case c == nil:
		status.Late = !status.Connected && sender.dialIsLate(server.WaitingSince, at)
	case c.ended:
	case c.connected:
		status.Dead = status.Dead && !c.dialed
		status.Late = sender.replyIsLate(c.sent, at)
	default:
		if c.dialing.IsZero() { // It may have joined the dial of another.
			c.dialing = server.WaitingSince
		}
		if status.Late = sender.dialIsLate(c.dialing, at); status.Late {
			c.sample(true)
		}
	}
	// A record goes to no more servers than need it.
	if !status.Connected && s.query.Request.Put == nil {
		status.Doubt = *sender.timing.doubtOf(server)
	}
	return status
}

func (c *Sender) connected(id peer.ID) bool {
	return c.config.Connected != nil && c.config.Connected(id)
}

package sender

import (
	"context"
	"errors"
	"slices"
	"time"

	"herald/provider/kad/internal/peermap"
)

const (
	// outageStreak is how many servers in a row may fail to answer before the
	// node suspects its own connection.
	outageStreak = 48
	// canaries is how many servers of each kind are then tried: connected ones,
	// and those that answered last.
	canaries = 3
	// lapseSpan is the time within which failures of good servers are one event.
	lapseSpan = time.Minute
)

var errCutOff = errors.New("no DHT server can be reached")

// checkOnline makes sure, after an outage or so many failures in a row, that
// some server answers. If none does, the failures are not held against the others.
// It also fails if an outage was found since the batch send began.
func (c *Sender) checkOnline(ctx context.Context, began time.Time, streak int) error {
	suspect := func() (bool, error) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.cutOff.After(began) && !c.cutOff.After(now()) {
			c.forgive()
			return false, errCutOff
		}
		return c.unanswered >= streak || c.cutOff.After(c.answered), nil
	}
	if check, err := suspect(); !check {
		return err
	}
	if err := c.checking.LockContext(ctx); err != nil {
		return err
	}
	defer c.checking.Unlock()
	if check, err := suspect(); !check {
		return err
	}

	c.mu.Lock()
	lastAnswer := c.answered
	c.mu.Unlock()
	online := c.anyAnswers(ctx, c.canaries())
	if err := ctx.Err(); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if online || !c.answered.Equal(lastAnswer) {
		c.answered, c.unanswered, c.cutOff = now(), 0, time.Time{}
		c.reconsider()
		return nil
	}
	c.cutOff = now()
	c.forgive()
	return errCutOff
}

// lapse is a good server's failure to answer a session.
type lapse struct {
	server  *peermap.Server
	began   time.Time
	revived bool
}

// reconsider gives good servers that fell silent together another try, once the
// node's connection is known to work: an outage too short for checkOnline would
// otherwise put their keys on the next closest for a whole cycle.
func (c *Sender) reconsider() (revived bool) {
	at := now()
	c.lapses = slices.DeleteFunc(c.lapses, func(l lapse) bool { return at.Sub(l.began).Abs() > lapseSpan })
	if 2*len(c.lapses) < min(c.config.Replication, c.servers.Len()) {
		return false
	}
	for i := range c.lapses {
		// An answer just after the wait began may be from before the outage.
		if l := &c.lapses[i]; !l.revived && c.answered.After(l.began.Add(time.Second)) {
			l.server.Revive()
			l.revived, revived = true, true
		}
	}
	return revived
}

// forgive clears the servers that failed since one last answered.
func (c *Sender) forgive() {
	c.servers.Forgive(c.answered)
	c.unanswered = 0
	clear(c.sharedProbes)
}

// forgiveIfNoneLeft lets the next attempt try all servers again.
func (c *Sender) forgiveIfNoneLeft() {
	c.mu.Lock()
	defer c.mu.Unlock()
	at := now()
	if c.servers.Count(func(s *peermap.Server) bool { return !c.servers.BackingOff(s, at) }, 1) == 0 {
		c.servers.Forgive(time.Time{})
		clear(c.sharedProbes)
	}
}

func (c *Sender) canaries() (contacts []peermap.Contact) {
	for _, seed := range c.config.Network.Seeds() {
		if seed.Connected && len(contacts) < canaries {
			contacts = append(contacts, peermap.Contact{ID: seed.ID})
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	servers := slices.DeleteFunc(c.servers.Servers(), func(s *peermap.Server) bool { return !s.Healthy() || s.Answered.IsZero() })
	slices.SortFunc(servers, func(a, b *peermap.Server) int { return b.Answered.Compare(a.Answered) })
	for _, s := range servers[:min(len(servers), canaries)] {
		contacts = append(contacts, peermap.Contact{ID: s.ID, Addrs: s.Addrs})
	}
	return contacts
}

func (c *Sender) anyAnswers(ctx context.Context, contacts []peermap.Contact) (answered bool) {
	ctx, cancel := context.WithTimeout(ctx, maxDialDeadline+c.config.SendTimeout)
	defer cancel()
	results := make(chan error)
	for _, contact := range contacts {
		go func() { results <- c.ping(ctx, contact) }()
	}
	for range contacts {
		if <-results == nil {
			answered = true
			cancel()
		}
	}
	return answered
}

func (c *Sender) ping(ctx context.Context, contact peermap.Contact) (err error) {
	defer recovered(&err)
	conn, err := c.config.Network.Open(ctx, contact, OpenOptions{Urgent: true, DialTimeout: 2 * minDeadline, OnDial: func() {}})
	if err != nil {
		return err
	}
	defer conn.Close()
	_, err = conn.Exchange(ctx, Request{Timeout: c.config.SendTimeout})
	return err
}

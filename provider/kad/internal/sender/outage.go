package sender

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"herald/provider/kad/internal/health"
	"herald/provider/kad/internal/peermap"
)

// canaries is how many servers of each kind are tried when the node may be cut
// off: connected ones, and those that answered last.
const canaries = 3

var (
	errCutOff     = errors.New("no DHT server can be reached")
	errDialOutage = errors.New("no new connection to a DHT server has succeeded lately, so records went to those already connected; " +
		"unless the others are gone, check the firewall and the router's connection table")
	errStarved = errors.New("the node has had no room for a new connection lately, so records went to the DHT servers already connected; " +
		"raise the limits of its resource manager or its open files")
)

// noteSilence holds a failed dial or a timeout against a server.
func (c *Sender) noteSilence(s *peermap.Server, err error, began time.Time) {
	c.health.Fail(health.Failure{Server: s.ID, Began: began, Dial: errors.Is(err, ErrDial), Healthy: s.Healthy(), Proven: !s.Answered.IsZero()})
	c.servers.Silent(s, now())
}

// noteAnswer is noteSuccess for a reply.
func (c *Sender) noteAnswer() (recovered bool) { return c.noteSuccess(time.Time{}) }

// noteSuccess notes a dial that began at a given time. If that ends an outage, the servers
// that failed in it get another try, and what was delivered without them goes out again.
func (c *Sender) noteSuccess(dialBegan time.Time) (recovered bool) {
	recovery, recovered := c.health.Succeed(dialBegan, c.servers.Len(), now())
	if recovered {
		c.servers.ReviveSince(recovery.Since)
	}
	if len(recovery.Misplaced) > 0 {
		c.servers.Uncover()
		clear(c.sharedProbes)
		c.resend = maps.Clone(c.resend) // surveys hold the old one
		for region := range recovery.Misplaced {
			c.resend[region] = now()
		}
	}
	return recovered
}

// forgive takes back the failures since a moment, and what was concluded from them.
func (c *Sender) forgive(since time.Time) {
	c.servers.Forgive(since)
	c.servers.Uncover()
	clear(c.sharedProbes)
}

// checkOnline makes sure, after an outage or so many silences in a row, that some
// server answers. It also fails if an outage was found since began.
func (c *Sender) checkOnline(ctx context.Context, began time.Time, silences int) error {
	h := &c.health
	suspect := func() (bool, error) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if h.CutOff.After(began) && !h.CutOff.After(now()) {
			c.forgive(h.Answered)
			return false, errCutOff
		}
		return h.Silences >= silences || h.CutOff.After(h.Answered), nil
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
	asked := now()
	c.pingAny(ctx, c.canaries())
	c.mu.Lock()
	defer c.mu.Unlock()
	if !h.Answered.Before(asked) {
		h.CutOff = time.Time{}
		return nil
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	h.Cut(c.servers.Len(), now())
	c.forgive(h.Answered)
	return errCutOff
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

// DialOutage returns an error while records go to the wrong servers for lack of
// new connections.
func (c *Sender) DialOutage() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case !c.health.Misplacing():
		return nil
	case c.health.Starved():
		return errStarved
	}
	return errDialOutage
}

// CheckDialOutage tries the servers that could not be dialed, if there were many
// in a row. Call it every minute or so.
func (c *Sender) CheckDialOutage(ctx context.Context) {
	var contacts []peermap.Contact
	c.mu.Lock()
	for _, id := range c.health.Due(now()) {
		contacts = append(contacts, peermap.Contact{ID: id, Addrs: c.servers.Find(peermap.Contact{ID: id}).Addrs})
	}
	c.mu.Unlock()
	c.pingAny(ctx, contacts)
}

// pingAny returns when one of the servers has answered, or all have failed.
func (c *Sender) pingAny(ctx context.Context, contacts []peermap.Contact) {
	ctx, cancel := context.WithTimeout(ctx, maxDialDeadline+c.config.SendTimeout)
	defer cancel()
	results := make(chan error)
	for _, contact := range contacts {
		go func() { results <- c.ping(ctx, contact) }()
	}
	for range contacts {
		if <-results == nil {
			cancel()
		}
	}
}

func (c *Sender) ping(ctx context.Context, contact peermap.Contact) (err error) {
	defer recovered(&err)
	conn, err := c.config.Network.Open(ctx, contact, OpenOptions{Urgent: true, DialTimeout: 2 * minDeadline, OnDial: func() {}})
	if err != nil {
		return err
	}
	defer conn.Close()
	if _, err := conn.Exchange(ctx, Request{Timeout: c.config.SendTimeout}); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	// A suspect that is connected has been dialed, if only by another part of the node.
	if c.health.Suspects(contact.ID) {
		c.noteSuccess(now())
	}
	c.noteAnswer()
	return nil
}

// DialsFail reports whether only the servers that are connected can be reached.
func (c *Sender) DialsFail() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.health.DialsFail()
}

package sender

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"herald/provider/internal/keyspace"
	"herald/provider/kad/internal/peermap"
)

const (
	// dialOutageStreak is how many dials in a row fail before it is suspected.
	dialOutageStreak = 20
	// maxDialOutagePause is the longest time between two checks of a suspicion.
	maxDialOutagePause = 30 * time.Minute
	// maxDialOutageAge ends it in a small swarm that has lost servers, and has no other to dial.
	maxDialOutageAge = 24 * time.Hour
)

// dialOutage is the suspicion that new connections fail while old ones work, as
// behind a full NAT table. That looks just like the death of every server that
// is not connected, so keys go to those that are, and again if the others return.
type dialOutage struct {
	// unreached had not failed before their dials did, with no success in between.
	unreached      []*peermap.Server
	began, checked time.Time
	// misplaced are the regions that were delivered meanwhile.
	misplaced map[int]bool
}

func (b *dialOutage) suspected() bool { return len(b.unreached) == dialOutageStreak }

// lasts is false once most of the unreached have answered or were forgiven.
func (b *dialOutage) lasts() bool {
	cleared := 0
	for _, s := range b.unreached {
		if s.Healthy() {
			cleared++
		}
	}
	return b.suspected() && 2*cleared < dialOutageStreak
}

func (c *Sender) noteDial() {
	c.dialed = now()
	if !c.dialOutage.suspected() {
		c.dialOutage = dialOutage{}
	}
}

func (c *Sender) noteFailedDial(s *peermap.Server, began time.Time) {
	b := &c.dialOutage
	if !s.Healthy() || began.Before(c.dialed) || b.suspected() || slices.Contains(b.unreached, s) {
		return
	}
	if len(b.unreached) == 0 {
		b.began, b.misplaced = began, map[int]bool{}
	}
	b.unreached = append(b.unreached, s)
}

func (c *Sender) noteDelivered(keys []keyspace.Key) {
	if c.dialOutage.lasts() {
		for _, key := range keys {
			c.dialOutage.misplaced[key.Position.Region()] = true
		}
	}
}

var errDialOutage = errors.New("no new connection to a DHT server has succeeded lately, so records went to those already connected; " +
	"unless the others are gone, check the firewall and the router's connection table")

// DialOutage returns an error while records go to the wrong servers for lack of
// new connections.
func (c *Sender) DialOutage() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.dialOutage.misplaced) > 0 && !c.dialed.After(c.dialOutage.began) {
		return errDialOutage
	}
	return nil
}

// CheckDialOutage dials the servers that could not be reached, if there were many
// in a row. Call it every minute or so, from one goroutine.
func (c *Sender) CheckDialOutage(ctx context.Context) {
	contacts, dialsWork := c.dialOutageCanaries()
	if len(contacts) == 0 {
		return
	}
	answered := c.anyAnswers(ctx, contacts)
	c.mu.Lock()
	defer c.mu.Unlock()
	if answered {
		c.endDialOutage()
	} else if dialsWork { // so they are really gone
		c.dialOutage = dialOutage{}
	}
}

func (c *Sender) dialOutageCanaries() (contacts []peermap.Contact, dialsWork bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	b, at := &c.dialOutage, now()
	age := at.Sub(b.began).Abs()
	if age > maxDialOutageAge || b.suspected() && !b.lasts() && len(b.misplaced) == 0 {
		*b = dialOutage{}
	}
	dialsWork = c.dialed.After(b.began)
	if pause := min(age/4, maxDialOutagePause); !b.suspected() || !dialsWork && at.Sub(b.checked).Abs() < pause {
		return nil, dialsWork
	}
	b.checked = at
	for _, s := range b.unreached {
		contacts = append(contacts, peermap.Contact{ID: s.ID, Addrs: s.Addrs})
	}
	return contacts, dialsWork
}

// endDialOutage gives the servers that failed during it another try, and has what was
// delivered without them sent again.
func (c *Sender) endDialOutage() {
	began := c.dialOutage.began
	for _, s := range c.servers.Servers() {
		if !s.Healthy() && !s.FailedAt.Before(began) {
			s.Revive()
		}
	}
	c.servers.Forgive(began)
	clear(c.sharedProbes)
	c.resend = maps.Clone(c.resend) // surveys hold the old one
	for region := range c.dialOutage.misplaced {
		c.resend[region] = now()
	}
	c.dialOutage, c.dialed = dialOutage{}, now()
}

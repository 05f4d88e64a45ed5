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
	// blockadeStreak is how many dials in a row fail before it is suspected.
	blockadeStreak = 20
	// maxBlockadePause is the longest time between two checks of a suspicion.
	maxBlockadePause = 30 * time.Minute
	// maxBlockadeAge ends it in a small swarm that has lost servers, and has no other to dial.
	maxBlockadeAge = 24 * time.Hour
)

// blockade is the suspicion that new connections fail while old ones work, as
// behind a full NAT table. That looks just like the death of every server that
// is not connected, so keys go to those that are, and again if the others return.
type blockade struct {
	// unreached had not failed before their dials did, with no success in between.
	unreached      []*peermap.Server
	began, checked time.Time
	// misplaced are the regions that were delivered meanwhile.
	misplaced map[int]bool
}

func (b *blockade) suspected() bool { return len(b.unreached) == blockadeStreak }

// lasts is false once most of the unreached have answered or were pardoned.
func (b *blockade) lasts() bool {
	cleared := 0
	for _, s := range b.unreached {
		if s.Sound() {
			cleared++
		}
	}
	return b.suspected() && 2*cleared < blockadeStreak
}

func (c *Sender) noteDial() {
	c.dialed = now()
	if !c.blockade.suspected() {
		c.blockade = blockade{}
	}
}

func (c *Sender) noteFailedDial(s *peermap.Server, began time.Time) {
	b := &c.blockade
	if !s.Sound() || began.Before(c.dialed) || b.suspected() || slices.Contains(b.unreached, s) {
		return
	}
	if len(b.unreached) == 0 {
		b.began, b.misplaced = began, map[int]bool{}
	}
	b.unreached = append(b.unreached, s)
}

func (c *Sender) noteDelivered(keys []keyspace.Key) {
	if c.blockade.lasts() {
		for _, key := range keys {
			c.blockade.misplaced[key.Position.Region()] = true
		}
	}
}

var errBlockade = errors.New("no new connection to a DHT server has succeeded lately, so records went to those already connected; " +
	"unless the others are gone, check the firewall and the router's connection table")

// Blockade returns an error while records go to the wrong servers for lack of
// new connections.
func (c *Sender) Blockade() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.blockade.misplaced) > 0 && !c.dialed.After(c.blockade.began) {
		return errBlockade
	}
	return nil
}

// CheckBlockade dials the servers that could not be reached, if there were many
// in a row. Call it every minute or so, from one goroutine.
func (c *Sender) CheckBlockade(ctx context.Context) {
	contacts, dialsWork := c.blockadeCanaries()
	if len(contacts) == 0 {
		return
	}
	answered := c.anyAnswers(ctx, contacts)
	c.mu.Lock()
	defer c.mu.Unlock()
	if answered {
		c.liftBlockade()
	} else if dialsWork { // so they are really gone
		c.blockade = blockade{}
	}
}

func (c *Sender) blockadeCanaries() (contacts []peermap.Contact, dialsWork bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	b, at := &c.blockade, now()
	age := at.Sub(b.began).Abs()
	if age > maxBlockadeAge || b.suspected() && !b.lasts() && len(b.misplaced) == 0 {
		*b = blockade{}
	}
	dialsWork = c.dialed.After(b.began)
	if pause := min(age/4, maxBlockadePause); !b.suspected() || !dialsWork && at.Sub(b.checked).Abs() < pause {
		return nil, dialsWork
	}
	b.checked = at
	for _, s := range b.unreached {
		contacts = append(contacts, peermap.Contact{ID: s.ID, Addrs: s.Addrs})
	}
	return contacts, dialsWork
}

// liftBlockade gives the servers that it benched another try, and has what was
// delivered without them sent again.
func (c *Sender) liftBlockade() {
	began := c.blockade.began
	for _, s := range c.servers.Servers() {
		if !s.Sound() && !s.FailedAt.Before(began) {
			s.Revive()
		}
	}
	c.servers.Pardon(began)
	clear(c.sharedProbes)
	c.resend = maps.Clone(c.resend) // surveys hold the old one
	for region := range c.blockade.misplaced {
		c.resend[region] = now()
	}
	c.blockade, c.dialed = blockade{}, now()
}

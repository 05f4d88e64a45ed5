package sender

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"math"
	"sync"
	"time"

	"github.com/multiformats/go-multihash"

	"herald/internal/signal"
	"herald/provider/internal/keyspace"
	"herald/provider/kad/internal/peermap"
)

const (
	// warmPeriod is how long a server is left alone after any contact.
	warmPeriod = time.Hour
	// warmPoll is how soon a trickle follows a change in the map's size.
	warmPoll = time.Second
)

// KeepWarm keeps the whole map fresh until ctx ends. Each server is asked at most
// once in a period, and the requests are spread evenly over it.
func (c *Sender) KeepWarm(ctx context.Context) {
	var asking sync.WaitGroup
	defer asking.Wait()
	last := time.Now()
	for pause := time.Duration(0); signal.Sleep(ctx, pause); {
		pause = warmPoll
		if c.Ready() != nil {
			continue
		}
		c.mu.Lock()
		at := now()
		servers := c.servers.Count(func(s *peermap.Server) bool { return !c.servers.BackingOff(s, at) }, math.MaxInt)
		c.mu.Unlock()
		spacing := warmPeriod / time.Duration(max(servers, 1))
		if time.Since(last) >= spacing {
			last = time.Now()
			if call := c.nextWarmCall(at.Add(-warmPeriod)); call != nil {
				asking.Go(func() { call.run(ctx) })
			}
		}
		pause = min(warmPoll, time.Until(last.Add(spacing)))
	}
}

// Crawl visits every server once, as fast as the node's limits allow. Each is also
// asked for its neighbours, so that chance leaves none out.
func (c *Sender) Crawl(ctx context.Context) error {
	if err := c.Ready(); err != nil {
		return err
	}
	began, ended := now(), make(chan struct{})
	for running := 0; ; running-- {
		for ; running < c.config.ConnsPerBatch && ctx.Err() == nil; running++ {
			call := c.nextWarmCall(began)
			if call == nil {
				break
			}
			go func() {
				if call.run(ctx); call.err == nil {
					c.backgroundCall(call.server, keyspace.NewKey([]byte(call.server.ID))).run(ctx)
				}
				ended <- struct{}{}
			}()
		}
		if running == 0 {
			return ctx.Err()
		}
		<-ended
	}
}

// nextWarmCall asks about a random key, of the closest server that has had no
// contact since a given time. A part of the keyspace is so explored in proportion
// to its size, however little of it is known. It is nil if no server is due.
func (c *Sender) nextWarmCall(since time.Time) *call {
	id := make([]byte, 2+sha256.Size)
	_, _ = rand.Read(id)
	id[0], id[1] = multihash.SHA2_256, sha256.Size
	target := keyspace.NewKey(id)

	c.mu.Lock()
	defer c.mu.Unlock()
	at := now()
	recent := func(t time.Time) bool { return !t.Before(since) && !t.After(at) }
	due := c.servers.Closest(target.Position, func(s *peermap.Server) bool {
		return !recent(s.Answered) && !recent(s.Warmed) && !c.servers.BackingOff(s, at)
	}, 1)
	if len(due) == 0 {
		return nil
	}
	due[0].Warmed = at
	return c.backgroundCall(due[0], target)
}

func (c *Sender) backgroundCall(s *peermap.Server, target keyspace.Key) *call {
	// No other request may be under way, so an answer of the last minute has to show
	// that a silence is the server's and not this node's.
	search := &Search{sender: c, query: Query{Request: Request{Find: &target}, Observe: func(Event) {}}, began: now().Add(-time.Minute)}
	return &call{search: search, server: s, background: true}
}

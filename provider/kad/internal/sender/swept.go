package sender

import (
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"herald/provider/internal/keyspace"
	"herald/provider/kad/internal/peermap"
)

// sweptServers counts the servers that records went to in the last cycle.
type sweptServers struct {
	servers    map[peer.ID]sighting
	reachable  int
	regionSize float64
	samples    int
}

type sighting struct {
	at        time.Time
	reachable bool
}

func (c *sweptServers) note(visits map[*peermap.Server]*visit, reprovide bool) {
	if c.servers == nil {
		c.servers = map[peer.ID]sighting{}
	}
	holders := 0
	for server, v := range visits {
		if !v.due || !v.failed && len(v.done) == 0 {
			continue
		}
		c.forget(server.ID)
		c.servers[server.ID] = sighting{time.Now(), !v.failed}
		if !v.failed {
			c.reachable++
			holders++
		}
	}
	if reprovide {
		c.samples = min(c.samples+1, keyspace.Regions)
		c.regionSize += (float64(holders) - c.regionSize) / float64(c.samples)
	}
}

func (c *sweptServers) lacks(s *peermap.Server) bool {
	_, seen := c.servers[s.ID]
	return s.Healthy() && !seen
}

func (c *sweptServers) forget(id peer.ID) {
	if c.servers[id].reachable {
		c.reachable--
	}
	delete(c.servers, id)
}

func (c *sweptServers) expire(interval time.Duration) {
	if interval == 0 { // without reprovides, a day stands for the cycle
		interval = 24 * time.Hour
	}
	for id, s := range c.servers {
		if time.Since(s.at) > interval+interval/16 {
			c.forget(id)
		}
	}
}

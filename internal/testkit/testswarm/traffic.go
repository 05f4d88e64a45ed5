package testswarm

import (
	"sync"
	"time"

	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p/core/peer"
)

// Anyone stands for all remote peers wherever a method asks for one.
const Anyone peer.ID = ""

// Traffic is what all servers together have seen since the last reset.
type Traffic struct {
	Records     int64 // valid ADD_PROVIDER messages, repeats included
	RecordBytes int64 // their size with length prefixes
	Rejected    int64 // ADD_PROVIDER messages that kad-dht refuses
	Keys        int64 // distinct keys, counted per provider
	Pairs       int64 // distinct (key, server) pairs, counted per provider
	LastNewPair time.Time

	FindNode     int64
	Ping         int64
	PutValue     int64
	GetValue     int64
	GetProviders int64

	OpenConnections     int64
	PeakConnections     int64
	AcceptedConnections int64
	SilentDials         int64 // connections to silent servers; known only for Anyone
}

// Traffic returns the counts for one remote peer. It is cheap at any size.
func (s *Swarm) Traffic(from peer.ID) Traffic {
	s.traffic.mu.Lock()
	defer s.traffic.mu.Unlock()
	return *s.traffic.of(from)
}

type trafficCounter struct {
	mu     sync.Mutex
	byPeer map[peer.ID]*Traffic
}

func newTrafficCounter() *trafficCounter {
	return &trafficCounter{byPeer: map[peer.ID]*Traffic{}}
}

func (c *trafficCounter) of(id peer.ID) *Traffic {
	traffic := c.byPeer[id]
	if traffic == nil {
		traffic = &Traffic{}
		c.byPeer[id] = traffic
	}
	return traffic
}

func (c *trafficCounter) count(from peer.ID, update func(*Traffic)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	update(c.of(Anyone))
	if from != Anyone {
		update(c.of(from))
	}
}

func (c *trafficCounter) record(from peer.ID, size int, newKey, newPair bool) {
	now := time.Now()
	c.count(from, func(t *Traffic) {
		t.Records++
		t.RecordBytes += int64(size)
		if newKey {
			t.Keys++
		}
		if newPair {
			t.Pairs++
			t.LastNewPair = now
		}
	})
}

func (c *trafficCounter) rejectedRecord(from peer.ID) {
	c.count(from, func(t *Traffic) { t.Rejected++ })
}

func (c *trafficCounter) silentDial() {
	c.count(Anyone, func(t *Traffic) { t.SilentDials++ })
}

func (c *trafficCounter) request(from peer.ID, kind pb.Message_MessageType) {
	c.count(from, func(t *Traffic) {
		switch kind {
		case pb.Message_FIND_NODE:
			t.FindNode++
		case pb.Message_PING:
			t.Ping++
		case pb.Message_PUT_VALUE:
			t.PutValue++
		case pb.Message_GET_VALUE:
			t.GetValue++
		case pb.Message_GET_PROVIDERS:
			t.GetProviders++
		}
	})
}

func (c *trafficCounter) connected(from peer.ID, change int64) {
	c.count(from, func(t *Traffic) {
		t.OpenConnections += change
		t.PeakConnections = max(t.PeakConnections, t.OpenConnections)
		t.AcceptedConnections += max(change, 0)
	})
}

func (c *trafficCounter) reset() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, t := range c.byPeer {
		*t = Traffic{OpenConnections: t.OpenConnections, PeakConnections: t.OpenConnections}
	}
}

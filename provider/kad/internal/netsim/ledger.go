package netsim

import (
	"math"
	"slices"
	"time"

	"herald/provider/internal/keyspace"
	"herald/provider/kad/internal/sender"
)

const (
	recordLifetime = 48 * time.Hour
	// Records of one key within roundLength of the first are one announcement.
	roundLength = 5 * time.Minute
	// SliceLength is the step of Tally.Slices.
	SliceLength = 10 * time.Minute
)

// Tally is what the servers have seen since the last call of Network.Tally.
type Tally struct {
	Records, FindNode, Ping, Dials int
	// Connections counts the dials that reached a server.
	Connections int
	// Due is the number of (key, server) pairs that the announcements should
	// have reached, and Placed the number of those that they did.
	Due, Placed int
	// LongestWait is the most time between two announcements of a key.
	LongestWait time.Duration
	// Slices holds the records by the time at which they came.
	Slices map[int]int
}

// Placement is the share of the right places that got their record.
func (t Tally) Placement() float64 { return float64(t.Placed) / float64(t.Due) }

type ledger struct {
	Tally
	keys map[string]*history
}

// history is one key's records.
type history struct {
	began    time.Duration
	lacking  population // the right servers that this announcement has not reached
	receipts []receipt
}

type receipt struct {
	server *server
	at     time.Duration
}

func (l *ledger) note(servers population, s *server, request sender.Request, now time.Duration) {
	if request.Find != nil {
		l.FindNode++
	} else {
		l.Ping++
	}
	if l.Slices == nil {
		l.Slices = map[int]int{}
	}
	l.Records += len(request.Announce)
	l.Slices[int(now/SliceLength)] += len(request.Announce)
	for _, key := range request.Announce {
		h, known := l.keys[string(key.Hash)]
		if !known {
			h = &history{began: now}
			l.keys[string(key.Hash)] = h
		}
		if !known || now-h.began > roundLength {
			l.LongestWait = max(l.LongestWait, now-h.began)
			h.began, h.lacking = now, servers.closestLive(key.Position, now)
			h.receipts = slices.DeleteFunc(h.receipts, func(r receipt) bool { return now-r.at > recordLifetime })
			l.Due += len(h.lacking)
		}
		if i := slices.Index(h.lacking, s); i >= 0 {
			h.lacking = slices.Delete(h.lacking, i, i+1)
			l.Placed++
		}
		h.receipts = append(h.receipts, receipt{s, now})
	}
}

// Tally returns the counts and starts new ones.
func (n *Network) Tally() Tally {
	n.mu.Lock()
	defer n.mu.Unlock()
	tally := n.ledger.Tally
	for _, h := range n.ledger.keys {
		tally.LongestWait = max(tally.LongestWait, n.now()-h.began)
	}
	n.ledger.Tally = Tally{}
	return tally
}

// Holders returns how many keys the servers have heard of, and the fewest live
// servers that hold an unexpired record of any one.
func (n *Network) Holders() (keys, fewest int) {
	n.mu.Lock()
	defer n.mu.Unlock()
	now, fewest := n.now(), math.MaxInt
	var holders population
	for _, h := range n.ledger.keys {
		holders = holders[:0]
		for _, r := range slices.Backward(h.receipts) {
			if len(holders) < fewest && now-r.at < recordLifetime && r.server.live(now) && !slices.Contains(holders, r.server) {
				holders = append(holders, r.server)
			}
		}
		fewest = min(fewest, len(holders))
	}
	return len(n.ledger.keys), fewest
}

// Placement returns the share of each key's closest live servers that hold an
// unexpired record of it now.
func (n *Network) Placement() float64 {
	n.mu.Lock()
	defer n.mu.Unlock()
	now, tally := n.now(), Tally{}
	for key, h := range n.ledger.keys {
		for _, s := range n.servers.closestLive(keyspace.Locate([]byte(key)), now) {
			tally.Due++
			if slices.ContainsFunc(h.receipts, func(r receipt) bool { return r.server == s && now-r.at < recordLifetime }) {
				tally.Placed++
			}
		}
	}
	return tally.Placement()
}

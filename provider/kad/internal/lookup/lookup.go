// Package lookup decides whom a Kademlia look-up asks, and when it has asked
// enough. It has no clock, goroutine, lock or I/O: its caller sends the requests,
// reports their ends, and says which servers are late.
package lookup

import (
	"cmp"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"herald/provider/internal/keyspace"
	"herald/provider/kad/internal/peermap"
)

// maxRounds ends a look-up whose servers keep inventing closer ones. An honest
// network of a million servers takes about five.
const maxRounds = 32

// Options shape a look-up.
type Options struct {
	Target keyspace.Position
	// Width is the number of closest servers that are sought.
	Width int
	// Settle is the number that must answer. So fewer than Width can end the
	// look-up, but only in place of servers that are late.
	Settle int
	// Quorum, if not 0, ends the look-up with that many votes of the closest.
	Quorum int
	// Majority, if not 0, is the number of those votes that end its patience.
	Majority int

	// Concurrency bounds the requests in flight. Servers within Radius of the
	// target are probably among the closest already, and for them Burst does.
	Concurrency, Burst int
	Radius             keyspace.Position
	// Paths, if not 0, is the number of disjoint paths that lead to the closest
	// servers. Each ends when its Resiliency closest have answered.
	Paths, Resiliency int

	// Frugal has the servers that make up for Doubt dialed, but asked only once a
	// place among the Width closest is theirs.
	Frugal bool
	// Direct is for a search for the server at Target. While that one can be expected
	// to answer, no other is dialed.
	Direct bool
	// Brief is for a search that one reply often ends. While connected servers among
	// the closest have yet to give the first, dials fill only Resiliency places.
	Brief bool
	// Wary has the look-up doubt that servers are dead or late, if most are.
	Wary bool
	// Quota limits the servers of one IP group among the closest.
	Quota peermap.Quota
}

// Status is what the caller knows of a server at one moment.
type Status struct {
	// Excluded servers are never asked.
	Excluded  bool
	Connected bool
	// Late is set once a server has had its time to answer.
	Late bool
	// Dead is set if its last contact failed. It is asked, but not counted on.
	// While it is also Resting it is not asked either.
	Dead, Resting bool
	// Gone is set for a dead server whose silence was not a matter of haste.
	Gone bool
	// Doubt is the chance, below 1, that it will not answer in time. Enough
	// further servers are asked to make up for that.
	Doubt float64
}

// Judge returns a server's status.
type Judge func(*peermap.Server) Status

type state int

const (
	unasked state = iota
	waiting
	answered
	failed
)

type candidate struct {
	*peermap.Server
	distance keyspace.Position
	state    state
	voted    bool
	// revivals is the server's count of them when it was asked.
	revivals int
	askedBy  *path

	status   Status
	judgedIn int
}

// candidates are sorted by distance.
type candidates []*candidate

func (list *candidates) add(c *candidate) {
	at, present := slices.BinarySearchFunc(*list, c, func(a, b *candidate) int {
		return cmp.Or(cmp.Compare(a.distance, b.distance), cmp.Compare(a.ID, b.ID))
	})
	if !present {
		*list = slices.Insert(*list, at, c)
	}
}

// Lookup is the state of one look-up.
type Lookup struct {
	Options
	// Patient has the look-up wait for late servers, and try the dead before it ends.
	// It suits one that has found nothing yet, and may be changed at any time.
	Patient bool
	// Thorough has a patient look-up wait even for servers that are gone.
	Thorough bool

	all    candidates
	byID   map[peer.ID]*candidate
	paths  []*path
	budget int
	// edge is the last of the Width closest hopeful servers, if there are so many.
	edge           *candidate
	foundTooLittle bool

	judge Judge
	step  int
}

// New returns a look-up that starts at seeds.
func New(options Options, seeds []*peermap.Server) *Lookup {
	l := &Lookup{Options: options, byID: map[peer.ID]*candidate{}}
	l.budget = 2*options.Width + maxRounds*options.Concurrency
	l.Offer(seeds)
	l.deal()
	return l
}

// Offer adds servers that the caller has come to know.
func (l *Lookup) Offer(servers []*peermap.Server) {
	for _, s := range servers {
		l.hear(s)
	}
}

func (l *Lookup) hear(s *peermap.Server) *candidate {
	c := l.byID[s.ID]
	if c == nil {
		c = &candidate{distance: s.Position ^ l.Target}
		l.byID[s.ID] = c
		defer l.all.add(c)
	}
	c.Server = s // The map may have taken the server in since it was first named.
	return c
}

// Answered takes in a reply, however late, with the closer servers that it names.
// A vote counts towards the quorum.
func (l *Lookup) Answered(id peer.ID, closer []*peermap.Server, vote bool) {
	from := l.byID[id]
	from.state, from.voted = answered, vote
	for _, s := range closer {
		// A reply steers only the path that asked for it.
		if c := l.hear(s); from.askedBy != nil {
			from.askedBy.servers.add(c)
		}
	}
}

// Failed takes in a failure. The server is asked again only if it is revived.
func (l *Lookup) Failed(id peer.ID) { l.byID[id].state = failed }

// Retract takes back a request that was not sent, or failed by this node's fault.
func (l *Lookup) Retract(id peer.ID) {
	c := l.byID[id]
	c.state, c.askedBy = unasked, nil
	l.budget++
}

// Next returns the servers to ask now, or that the look-up is done. Call it after
// each answer or failure, and as servers become late.
func (l *Lookup) Next(judge Judge) (ask []*peermap.Server, done bool) {
	l.judge, l.step, l.foundTooLittle = judge, l.step+1, false
	defer l.endStep()
	if ask, open := l.advancePaths(); open {
		return ask, false
	}
	v := l.survey()
	if l.edge = nil; len(v.window) >= l.Width {
		l.edge = v.window[l.Width-1]
	}
	switch {
	case l.quorate(v):
		return nil, true
	case !l.settled(v):
		return l.claim(l.choose(v)), false
	}
	due, open := l.lastChance(v)
	return l.claim(due), !open
}

// Closest returns the servers that have answered, closest first, and how many of
// them are among the Width closest that are not known to be dead or late.
func (l *Lookup) Closest(judge Judge) (servers []*peermap.Server, inWindow int) {
	l.judge, l.step = judge, l.step+1
	defer l.endStep()
	window := l.survey().window
	for _, c := range window[:min(len(window), l.Width)] {
		if c.state == answered {
			inWindow++
		}
	}
	quota := l.Quota
	for _, c := range l.all {
		if c.state == answered && quota.Take(c.Server) {
			servers = append(servers, c.Server)
		}
	}
	return servers, inWindow
}

// endStep lets go of the judge. A look-up can outlive its caller, and would keep
// all that the caller holds in memory.
func (l *Lookup) endStep() { l.judge = nil }

// FoundTooLittle reports whether, at the last step, the closest had answered and the
// look-up was still patient.
func (l *Lookup) FoundTooLittle() bool { return l.foundTooLittle }

// Spare reports whether a server, as of the last step, should be dialed only. Its
// request is then retracted.
func (l *Lookup) Spare(id peer.ID) bool {
	return l.Frugal && l.edge != nil && l.byID[id].distance > l.edge.distance
}

// look brings a candidate up to date, once in each step. It is false for one
// that takes no part.
func (l *Lookup) look(c *candidate) bool {
	if c.state == answered {
		c.status = Status{}
		return true
	}
	if c.judgedIn != l.step {
		c.judgedIn, c.status = l.step, l.judge(c.Server)
	}
	if c.state == failed && c.Revivals != c.revivals {
		c.state, c.askedBy = unasked, nil
	}
	return !c.status.Excluded && (c.state != unasked || l.budget > 0)
}

// hopeful reports whether a candidate has answered or can be expected to.
func (c *candidate) hopeful() bool { return c.state != failed && !c.status.Late && !c.status.Dead }

func (l *Lookup) claim(due []*candidate) (ask []*peermap.Server) {
	for _, c := range due[:min(len(due), l.budget)] {
		c.state, c.revivals = waiting, c.Revivals
		l.budget--
		ask = append(ask, c.Server)
	}
	return ask
}

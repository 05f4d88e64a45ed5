// Package netsim is a simulated DHT for the real provider to run against in
// virtual time (testing/synctest). Its latencies and churn are assumptions.
package netsim

import (
	"cmp"
	"encoding/binary"
	"math"
	"math/rand/v2"
	"slices"
	"sort"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"herald/provider/internal/keyspace"
	"herald/provider/kad/internal/pool"
)

// Replication is the bucket size, and the number of servers that should hold a key.
const Replication = 20

const (
	// A server is in its neighbours' tables from joinDelay after it starts until
	// evictDelay, one routing table refresh and a half, after it stops.
	joinDelay  = time.Minute
	evictDelay = 15 * time.Minute
	// The mean sessions of the two kinds of server. The short one has a median of two hours.
	longSession  = 10 * 24 * time.Hour
	shortSession = 173 * time.Minute
	// Round trips are log-normal: half are under 100 ms, one in fifty over 500 ms.
	medianRoundTrip = 100 * time.Millisecond
	roundTripSigma  = 0.8
	// One server in twenty syncs each record to disk.
	slowShare         = 0.05
	slowRecordTime    = 5 * time.Millisecond
	trickleRecordTime = 200 * time.Millisecond
	fastRecordTime    = 20 * time.Microsecond
)

// Config describes a network.
type Config struct {
	Seed  uint64
	Peers int
	// Undialable is the share of peers that are in routing tables but let
	// every dial time out.
	Undialable float64
	// Churn has peers leave and new ones take their place, for Duration.
	// ShortLived is the share, at any moment, of those that stay for hours.
	Churn      bool
	ShortLived float64
	Duration   time.Duration
	// Within confines all IDs to one subtree.
	Within keyspace.Prefix
	// Tricklers is the number of servers that take a fifth of a second for each record.
	Tricklers int
	// Brisk leaves out the servers that sync each record to disk.
	Brisk bool
	// Budget, if set, puts the real connection pool between the sender and the servers.
	Budget pool.Config
	// Present, if set, gives the time in which the i-th peer runs, from the start.
	Present func(i int) (from, until time.Duration)
}

// Forever is an `until` that no simulation reaches.
const Forever = time.Duration(math.MaxInt64 / 2)

type server struct {
	id          peer.ID
	position    keyspace.Position
	from, until time.Duration
	undialable  bool
	roundTrip   time.Duration
	recordTime  time.Duration
}

func (s *server) live(now time.Duration) bool { return !s.undialable && s.from <= now && now < s.until }

func (s *server) listed(now time.Duration) bool {
	return (s.from == 0 || s.from+joinDelay <= now) && now < s.until+evictDelay
}

// population is every server that ever runs, in keyspace order.
type population []*server

func newPopulation(config Config) (all population) {
	random := rand.New(rand.NewPCG(config.Seed, 1))
	for i := range config.Peers {
		from, until := time.Duration(0), Forever
		if config.Present != nil {
			from, until = config.Present(i)
		}
		undialable, session := random.Float64() < config.Undialable, longSession
		if random.Float64() < config.ShortLived {
			session = shortSession
		}
		for {
			s := newServer(random, config.Within)
			s.from, s.until, s.undialable = from, until, undialable
			if config.Brisk {
				s.recordTime = fastRecordTime
			}
			if i < config.Tricklers {
				s.recordTime = trickleRecordTime
			}
			all = append(all, s)
			if !config.Churn {
				break
			}
			s.until = from + 1 + time.Duration(random.ExpFloat64()*float64(session))
			if from = s.until; from > config.Duration {
				break
			}
		}
	}
	slices.SortFunc(all, func(a, b *server) int { return cmp.Compare(a.position, b.position) })
	return all
}

func newServer(random *rand.Rand, within keyspace.Prefix) *server {
	s := &server{
		roundTrip:  time.Duration(float64(medianRoundTrip) * math.Exp(roundTripSigma*random.NormFloat64())),
		recordTime: fastRecordTime,
	}
	if random.Float64() < slowShare {
		s.recordTime = slowRecordTime
	}
	for s.id == "" || !within.Contains(s.position) {
		id := binary.BigEndian.AppendUint64(nil, random.Uint64())
		s.id, s.position = peer.ID(id), keyspace.Locate(id)
	}
	return s
}

func (p population) within(zone keyspace.Prefix) population {
	p = p[sort.Search(len(p), func(i int) bool { return p[i].position >= zone.First }):]
	return p[:sort.Search(len(p), func(i int) bool { return p[i].position > zone.Last() })]
}

func (p population) sortByDistance(target keyspace.Position) {
	slices.SortFunc(p, func(a, b *server) int { return cmp.Compare(a.position^target, b.position^target) })
}

// closestLive sorts by distance the live servers of the smallest subtree that has enough.
func (p population) closestLive(target keyspace.Position, now time.Duration) (closest population) {
	for depth := 24; depth >= 0 && len(closest) < Replication; depth-- {
		closest = closest[:0]
		for _, s := range p.within(target.Prefix(depth)) {
			if s.live(now) {
				closest = append(closest, s)
			}
		}
	}
	closest.sortByDistance(target)
	return closest[:min(len(closest), Replication)]
}

// bucket appends what a peer's routing table holds at one depth: all who are
// there, or a sample that depends on the peer.
func (p population) bucket(table population, owner keyspace.Position, depth int, now time.Duration) population {
	members := p.within((owner ^ 1<<(63-depth)).Prefix(depth + 1))
	const stride = 1_000_003 // a prime above any population, so it visits each member once
	for i, taken := 0, 0; i < len(members) && taken < Replication; i++ {
		if s := members[(int(owner>>24)+i*stride)%len(members)]; s.listed(now) {
			table = append(table, s)
			taken++
		}
	}
	return table
}

// table returns a peer's buckets from one depth on.
func (p population) table(table population, owner keyspace.Position, from int, now time.Duration) population {
	for depth := from; depth < keyspace.Bits; depth++ {
		if rest := p.within(owner.Prefix(depth)); len(rest) == 0 || len(rest) == 1 && rest[0].position == owner {
			break
		}
		table = p.bucket(table, owner, depth, now)
	}
	return table
}

// answer returns a server's reply to FIND_NODE.
func (p population) answer(s *server, target keyspace.Position, now time.Duration) (known population) {
	shared := s.position.Shared(target)
	if shared < keyspace.Bits {
		known = p.bucket(known, s.position, shared, now)
	}
	if len(known) < Replication {
		known = p.table(known, s.position, shared+1, now)
	}
	for depth := shared - 1; depth >= 0 && len(known) < Replication; depth-- {
		known = p.bucket(known, s.position, depth, now)
	}
	known.sortByDistance(target)
	return known[:min(len(known), Replication)]
}

package lookup

import (
	"fmt"
	"runtime"
	"slices"
	"testing"
	"time"
	"weak"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"

	"herald/provider/internal/keyspace"
	"herald/provider/kad/internal/peermap"
)

// script drives a look-up of servers that are named by their distance.
type script struct {
	*Lookup
	t      *testing.T
	status map[int]Status
}

func id(distance int) peer.ID { return peer.ID(fmt.Sprint(distance)) }

func at(distances ...int) (servers []*peermap.Server) {
	for _, distance := range distances {
		servers = append(servers, &peermap.Server{Record: peermap.Record{ID: id(distance)}, Position: keyspace.Position(distance)})
	}
	return servers
}

func start(t *testing.T, options Options, seeds ...int) script {
	return script{New(options, at(seeds...)), t, map[int]Status{}}
}

func (s script) next() (asked []int, done bool) {
	ask, done := s.Next(func(server *peermap.Server) Status { return s.status[int(server.Position)] })
	for _, server := range ask {
		asked = append(asked, int(server.Position))
	}
	return asked, done
}

func (s script) asks(want ...int) {
	s.t.Helper()
	asked, done := s.next()
	require.Equal(s.t, want, asked)
	require.False(s.t, done)
}

func (s script) ends() {
	s.t.Helper()
	asked, done := s.next()
	require.Empty(s.t, asked)
	require.True(s.t, done)
}

func (s script) vote(distances ...int) {
	for _, distance := range distances {
		s.Answered(id(distance), nil, true)
	}
}

func TestConnectedServersGoFirstAndTheRestingAreLeftOut(t *testing.T) {
	s := start(t, Options{Width: 3, Settle: 3, Concurrency: 2, Radius: 100}, 1, 2, 3, 4, 5, 6)
	s.status[1], s.status[2], s.status[5] = Status{Dead: true, Resting: true}, Status{Dead: true}, Status{Connected: true}
	s.asks(5, 3, 2)
	s.vote(5, 3)
	s.asks(4)
	s.vote(4)
	s.ends()
}

func TestALookupKeepsNothingOfItsCallerInMemory(t *testing.T) {
	s := start(t, Options{Width: 1, Settle: 1, Concurrency: 1}, 1)
	step := func(use func(Judge)) weak.Pointer[[1024]bool] {
		late := new([1024]bool)
		use(func(server *peermap.Server) Status { return Status{Late: late[server.Position]} })
		return weak.Make(late)
	}
	for _, use := range []func(Judge){func(j Judge) { s.Next(j) }, func(j Judge) { s.Closest(j) }} {
		held := step(use)
		runtime.GC()
		require.Nil(t, held.Value())
	}
	runtime.KeepAlive(s)
}

func TestALateServerGivesUpItsPlaceButStillCounts(t *testing.T) {
	s := start(t, Options{Width: 2, Settle: 2, Concurrency: 2}, 10, 20, 30)
	s.asks(10, 20)
	s.vote(20)
	s.asks()
	s.status[10] = Status{Late: true}
	s.asks(30)
	s.Answered(id(10), at(5), false)
	s.asks(5)
	s.vote(5)
	s.ends()
}

func TestFormerHoldersMakeNoQuorum(t *testing.T) {
	s := start(t, Options{Width: 2, Settle: 2, Quorum: 2, Concurrency: 2}, 10, 20)
	s.asks(10, 20)
	s.Answered(id(10), at(1, 2), true)
	s.vote(20)
	s.asks(1, 2)
	s.vote(1, 2)
	s.ends()
}

func TestABriefSearchDialsLittleUntilAConnectedServerHasHadItsTurn(t *testing.T) {
	options := Options{Width: 6, Settle: 6, Concurrency: 6, Resiliency: 2, Radius: 100, Brief: true}
	for name, end := range map[string]func(script){
		"answered": func(s script) { s.vote(5) },
		"late":     func(s script) { s.status[5] = Status{Connected: true, Late: true} },
		"failed":   func(s script) { s.Failed(id(5)) },
	} {
		t.Run(name, func(t *testing.T) {
			s := start(t, options, 1, 2, 3, 4, 5, 6)
			s.status[5] = Status{Connected: true}
			s.asks(5, 1)
			s.asks()
			end(s)
			s.asks(2, 3, 4, 6)
		})
	}
	start(t, options, 1, 2, 3, 4, 5, 6).asks(1, 2, 3, 4, 5, 6)
}

func TestASearchForAProvenServerDialsNoOtherUntilItIsLate(t *testing.T) {
	options := Options{Width: 4, Settle: 4, Concurrency: 4, Resiliency: 1, Radius: 100, Direct: true}
	start(t, options, 0, 1, 2, 3).asks(0, 1, 2, 3)

	s := start(t, options, 0, 1, 2, 3, 4, 5)
	s.byID[id(0)].Answered = time.Unix(1, 0)
	s.status[4], s.status[5] = Status{Connected: true}, Status{Connected: true}
	s.asks(0, 4)
	s.vote(4)
	s.asks()
	s.status[0] = Status{Late: true}
	s.asks(1, 2, 3)
}

func TestDoubtAsksMoreAtOnce(t *testing.T) {
	s := start(t, Options{Width: 2, Settle: 2, Concurrency: 1, Burst: 2, Radius: 100}, 1, 2, 3, 4, 5)
	for distance := range 6 {
		s.status[distance] = Status{Doubt: 0.5}
	}
	s.asks(1, 2, 3, 4)
}

func TestALiarCapturesOnePathOnly(t *testing.T) {
	for _, paths := range []int{0, 2} {
		s := start(t, Options{Width: 2, Settle: 2, Concurrency: 2, Paths: paths, Resiliency: 2}, 100, 200)
		// 100 and its accomplices answer before 200, which knows the way to 1.
		names := map[int][]int{100: {10, 11}, 200: {50}, 50: {1}}
		var waiting, all []int
		for done := false; !done; {
			var asked []int
			asked, done = s.next()
			waiting, all = append(waiting, asked...), append(all, asked...)
			if slices.Sort(waiting); !done {
				s.Answered(id(waiting[0]), at(names[waiting[0]]...), false)
				waiting = waiting[1:]
			}
		}
		require.Equal(t, paths > 0, slices.Contains(all, 1), "%d paths asked %v", paths, all)
	}
}

func TestServersThatInventCloserOnesAreGivenUp(t *testing.T) {
	for _, paths := range []int{0, 3} {
		s, invented := start(t, Options{Width: 2, Settle: 2, Concurrency: 3, Paths: paths, Resiliency: 2}, 10_000), 10_000
		for asked, done := s.next(); !done; asked, done = s.next() {
			require.NotEmpty(t, asked)
			for _, distance := range asked {
				invented--
				s.Answered(id(distance), at(invented), false)
			}
			require.Greater(t, invented, 9700)
		}
	}
}

package testswarm

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"
)

// Placement scores keys against the closest live servers, found by brute force.
type Placement struct {
	Keys    int
	Missing int // keys that no live server holds

	Coverage  float64 // share of the right (key, server) pairs that are held
	Precision float64 // share of the pairs on live servers that are right

	MinHolders  int // live holders per key
	MeanHolders float64
	MaxHolders  int
}

// Reaches reports whether every key is held and Coverage is at least coverage.
func (p Placement) Reaches(coverage float64) bool {
	return p.Keys > 0 && p.Missing == 0 && p.Coverage >= coverage
}

func (p Placement) String() string {
	return fmt.Sprintf("%d keys, %d missing, %.2f%% of the right places filled, %.2f%% of records in the right place, %.1f holders (%d to %d)",
		p.Keys, p.Missing, 100*p.Coverage, 100*p.Precision, p.MeanHolders, p.MinHolders, p.MaxHolders)
}

// Placement scores the records received for keys since the last reset.
func (s *Swarm) Placement(from peer.ID, keys []multihash.Multihash) Placement {
	view := s.view()
	result := Placement{Keys: len(keys)}
	var wanted, held, right int
	var holders, closest []int
	for i, key := range keys {
		holders = holders[:0]
		s.ledger.visit(from, string(key), func(_ peer.ID, entries []entry) {
			for _, e := range entries {
				if number := int(e.server); view.isLive(number) && !slices.Contains(holders, number) {
					holders = append(holders, number)
				}
			}
		})
		wanted += min(view.replication, len(view.live))
		held += len(holders)
		result.MaxHolders = max(result.MaxHolders, len(holders))
		if i == 0 || len(holders) < result.MinHolders {
			result.MinHolders = len(holders)
		}
		if len(holders) == 0 {
			result.Missing++
			continue
		}
		closest = view.closest(key, closest)
		for _, number := range holders {
			if slices.Contains(closest, number) {
				right++
			}
		}
	}
	result.Coverage = share(right, wanted)
	result.Precision = share(right, held)
	result.MeanHolders = share(held, len(keys))
	return result
}

// Wait returns once keys reach coverage. If ctx ends first, the error gives the last score.
func (s *Swarm) Wait(ctx context.Context, from peer.ID, keys []multihash.Multihash, coverage float64) (Placement, error) {
	for {
		start := time.Now()
		placement := s.Placement(from, keys)
		if placement.Reaches(coverage) {
			return placement, nil
		}
		// Scoring many keys must not starve the servers.
		pause := max(20*time.Millisecond, 5*time.Since(start))
		select {
		case <-ctx.Done():
			return placement, fmt.Errorf("wanted %.2f%% of the right places filled, have %v: %w", 100*coverage, placement, ctx.Err())
		case <-time.After(pause):
		}
	}
}

// Closest returns the numbers of the live servers that should hold key, closest first.
func (s *Swarm) Closest(key []byte) []int { return s.view().closest(key, nil) }

func share(part, whole int) float64 {
	if whole == 0 {
		return 0
	}
	return float64(part) / float64(whole)
}

// view is the swarm at one moment.
type view struct {
	replication int
	live        []int      // ascending
	positions   []position // by server number
}

func (s *Swarm) view() view {
	s.mu.Lock()
	defer s.mu.Unlock()
	v := view{replication: s.config.Replication}
	for _, srv := range s.servers {
		v.positions = append(v.positions, srv.position)
		if srv.dht != nil {
			v.live = append(v.live, srv.number)
		}
	}
	return v
}

func (v view) isLive(number int) bool {
	_, found := slices.BinarySearch(v.live, number)
	return found
}

// closest compares key with every live server, and reuses buffer for the result.
func (v view) closest(key []byte, buffer []int) []int {
	target := positionOf(key)
	best := buffer[:0]
	for _, number := range v.live {
		distance := v.positions[number] ^ target
		if len(best) < v.replication {
			best = append(best, number)
		} else if distance >= v.positions[best[len(best)-1]]^target {
			continue
		}
		i := len(best) - 1
		for ; i > 0 && v.positions[best[i-1]]^target > distance; i-- {
			best[i] = best[i-1]
		}
		best[i] = number
	}
	return best
}

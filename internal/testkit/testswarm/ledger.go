package testswarm

import (
	"math"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"
)

// Receipt says that one server received one provider's record for a key.
type Receipt struct {
	Server      int
	Provider    peer.ID
	Count       int
	First, Last time.Time // to the millisecond
}

// Receipts lists who received key since the last reset, killed servers included.
func (s *Swarm) Receipts(from peer.ID, key multihash.Multihash) []Receipt {
	var receipts []Receipt
	s.ledger.visit(from, string(key), func(provider peer.ID, entries []entry) {
		for _, e := range entries {
			receipts = append(receipts, Receipt{
				Server: int(e.server), Provider: provider, Count: int(e.count),
				First: s.ledger.timeOf(e.first), Last: s.ledger.timeOf(e.last),
			})
		}
	})
	return receipts
}

// Keys lists the keys received since the last reset, in no order.
func (s *Swarm) Keys(from peer.ID) []multihash.Multihash {
	var keys []multihash.Multihash
	for i := range s.ledger.shards {
		shard := &s.ledger.shards[i]
		seen := map[string]bool{}
		shard.mu.Lock()
		for provider, byKey := range shard.byProvider {
			if from != Anyone && from != provider {
				continue
			}
			for key := range byKey {
				if !seen[key] {
					seen[key] = true
					keys = append(keys, multihash.Multihash(key))
				}
			}
		}
		shard.mu.Unlock()
	}
	return keys
}

// entry takes 12 bytes, so a million keys on 20 servers each fit in a few hundred MiB.
type entry struct {
	server, count uint16
	first, last   uint32 // milliseconds since the ledger's start
}

type ledger struct {
	start  time.Time
	shards [256]ledgerShard // by a key's last byte
}

type ledgerShard struct {
	mu         sync.Mutex
	byProvider map[peer.ID]map[string]*[]entry
}

func newLedger() *ledger {
	l := &ledger{start: time.Now()}
	l.reset()
	return l
}

func (l *ledger) timeOf(milliseconds uint32) time.Time {
	return l.start.Add(time.Duration(milliseconds) * time.Millisecond)
}

func (l *ledger) add(provider peer.ID, key []byte, server int) (newKey, newPair bool) {
	now := uint32(time.Since(l.start).Milliseconds())
	shard := &l.shards[key[len(key)-1]]
	shard.mu.Lock()
	defer shard.mu.Unlock()
	byKey := shard.byProvider[provider]
	if byKey == nil {
		byKey = map[string]*[]entry{}
		shard.byProvider[provider] = byKey
	}
	entries := byKey[string(key)]
	if newKey = entries == nil; newKey {
		entries = new(make([]entry, 0, defaultReplication))
		byKey[string(key)] = entries
	}
	for i := range *entries {
		if e := &(*entries)[i]; int(e.server) == server {
			e.count = min(e.count, math.MaxUint16-1) + 1
			e.last = now
			return false, false
		}
	}
	*entries = append(*entries, entry{server: uint16(server), count: 1, first: now, last: now})
	return newKey, true
}

// visit calls back, under a lock, for each provider of key that matches from.
func (l *ledger) visit(from peer.ID, key string, visit func(peer.ID, []entry)) {
	if key == "" {
		return
	}
	shard := &l.shards[key[len(key)-1]]
	shard.mu.Lock()
	defer shard.mu.Unlock()
	for provider, byKey := range shard.byProvider {
		if entries := byKey[key]; entries != nil && (from == Anyone || from == provider) {
			visit(provider, *entries)
		}
	}
}

func (l *ledger) reset() {
	for i := range l.shards {
		shard := &l.shards[i]
		shard.mu.Lock()
		shard.byProvider = map[peer.ID]map[string]*[]entry{}
		shard.mu.Unlock()
	}
}

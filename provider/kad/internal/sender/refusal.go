package sender

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"

	"github.com/multiformats/go-multihash"

	"herald/provider/kad/internal/peermap"
)

// A server refuses a provider record by resetting the stream, which ends the
// whole window. A session then finds the key by sending less at a time.
const (
	// maxStrikes keys of one hash function, refused with none taken, stand for the
	// others of the batch. JS servers take only sha2-256.
	maxStrikes = 3
	// A server that refuses so many sha2-256 keys in a row refuses all. One that
	// has taken records before may just have been given a run of bad keys.
	maxRefusedRun       = 16
	maxProvenRefusedRun = 256
)

var errKeyRefused = errors.New("every DHT server that was tried refused it")

var errHashRefused = errors.New("every DHT server that was tried refused it; JS servers take only sha2-256 hashes")

// hashKind is a hash function with its digest's length.
type hashKind struct {
	code uint64
	size int
}

var usualHash = hashKind{multihash.SHA2_256, 2 + sha256.Size}

func kindOf(key []byte) hashKind {
	code, _ := binary.Uvarint(key)
	return hashKind{code, len(key)}
}

// hashTrial is how a server has treated one unusual kind of hash in this batch.
type hashTrial struct {
	strikes int
	taken   bool
}

// narrow returns how many of a window's keys to send. After a reset, a key of an
// unusual kind goes alone, and other keys by halves.
func (t *session) narrow(window peermap.Spans) int {
	size := window.Len()
	if t.visit.trials == nil {
		return size
	}
	rank := 0
	for _, span := range window {
		for _, key := range t.send.Keys[span.From:span.To] {
			if kind := kindOf(key.Hash); kind != usualHash && !t.visit.trials[kind].taken {
				if rank < t.suspects || t.suspects == 0 {
					return max(1, rank)
				}
			}
			rank++
		}
	}
	if t.suspects > 0 {
		return min(size, max(1, t.suspects/2))
	}
	return size
}

// noteReset narrows the search after a window of records was reset. It reports
// whether the session goes on, or the server is taken to refuse everything.
func (t *session) noteReset(records int) bool {
	s, v := t.server, t.visit
	if v.trials == nil {
		v.trials = map[hashKind]hashTrial{}
	}
	// One reset may be chance, so a key is refused only by a second.
	if records > 1 || t.suspects == 0 {
		t.suspects, t.checking = records, !t.checked
		return true
	}
	t.suspects = 0
	first := t.keys.Head(1)
	key := t.send.Keys[first[0].From].Hash
	if kind := kindOf(key); kind != usualHash {
		v.trials[kind] = hashTrial{v.trials[kind].strikes + 1, v.trials[kind].taken}
	} else if s.LastRefused != string(key) {
		s.LastRefused = string(key)
		s.RefusedRun++
	}
	if s.RefusedRun >= maxProvenRefusedRun || s.RefusedRun >= maxRefusedRun && !s.TookRecords {
		v.done, v.refused, s.TookRecords = v.done.Without(v.refused), nil, false
		return false
	}
	if len(v.refused) == 0 {
		t.send.failures[ErrReset.Error()]++
	}
	t.send.noteRefused(v, first)
	t.keys = t.send.needed(s, t.keys.Without(first))
	return true
}

// noteTaken clears the keys of a window from suspicion.
func (t *session) noteTaken(taken peermap.Spans) {
	t.server.TookRecords, t.server.RefusedRun = true, 0
	t.suspects = max(0, t.suspects-taken.Len())
	if t.visit.trials != nil {
		t.visit.trials[kindOf(t.send.Keys[taken[0].From].Hash)] = hashTrial{taken: true}
	}
}

func (e *batchSend) noteRefused(v *visit, keys peermap.Spans) {
	v.done, v.refused = v.done.Union(keys), v.refused.Union(keys)
	e.anyRefused, e.outdated = true, true
}

// ofRefusedKinds returns those keys whose kind of hash a server has shown it refuses.
func (e *batchSend) ofRefusedKinds(v *visit, keys peermap.Spans) (refused peermap.Spans) {
	if len(v.refused) == 0 {
		return nil
	}
	for _, span := range keys {
		for i := span.From; i < span.To; i++ {
			if trial := v.trials[kindOf(e.Keys[i].Hash)]; trial.strikes >= maxStrikes && !trial.taken {
				refused = refused.Add(peermap.Span{From: i, To: i + 1})
			}
		}
	}
	return refused
}

// needStandIns returns the keys that a server has refused. Beyond twice as many
// refusals as a key has places, no look-up would find it.
func (e *batchSend) needStandIns() (keys peermap.Spans) {
	for i, refusals := range e.copies(func(_ *peermap.Server, v *visit) peermap.Spans { return v.refused }) {
		if refusals > 0 && refusals < 2*e.config.Replication {
			keys = keys.Add(peermap.Span{From: i, To: i + 1})
		}
	}
	return keys
}

// refusalCause says why keys that no server holds were refused. It returns nil if
// the fault is not theirs: they are usual keys, and their servers take nothing.
func (e *batchSend) refusalCause(keys []multihash.Multihash) error {
	unusual := 0
	for _, key := range keys {
		if kindOf(key) != usualHash {
			unusual++
		}
	}
	if unusual == len(keys) {
		return errHashRefused
	}
	for s := range e.visits {
		if s.TookRecords {
			return errKeyRefused
		}
	}
	return nil
}

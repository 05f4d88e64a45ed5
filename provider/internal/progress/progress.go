// Package progress holds what is stored of a destination's receipts. The
// scheduler decides how it changes, and the index stores it as JSON.
package progress

import (
	"time"

	"herald/provider/internal/keyspace"
)

// Destination is all the progress of one destination.
type Destination struct {
	Cycle
	Regions [keyspace.Regions]Region
}

// Cycle is what a destination's schedule rests on.
type Cycle struct {
	Start time.Time
	// TTL is the record lifetime that the destination last stated, or 0. Records
	// sent until FormerUntil were given only FormerTTL.
	TTL         time.Duration
	FormerTTL   time.Duration `json:",omitzero"`
	FormerUntil time.Time     `json:",omitzero"`
	// Hidden marks a helper destination, whose receipts announce nothing.
	Hidden bool `json:",omitzero"`
	// Identity is the hash of the identity that the receipts are for.
	Identity string `json:",omitzero"`
	// Adoption and Loss are the last of each that the regions account for.
	Adoption, Loss time.Time `json:",omitzero"`
	// Detailed is false for progress that has no addresses or adoptions yet, as
	// release 0.1 wrote it.
	Detailed bool `json:",omitzero"`
}

// Region is what a destination has confirmed of one region. Keys are told apart
// by their sequence numbers, so nothing is stored for each key but a refusal.
type Region struct {
	// Delivered is the sequence number through which keys have left the queue.
	Delivered uint64
	// The last delivery began at DeliveredAt and sent the numbers after DeliveredAfter.
	DeliveredAt    time.Time `json:",omitzero"`
	DeliveredAfter uint64
	// The last sweep began at SweptAt and sent the kept keys numbered through Swept.
	SweptAt time.Time `json:",omitzero"`
	Swept   uint64
	// No kept key has receipts older than Oldest.
	Oldest time.Time `json:",omitzero"`
	// Holders is the fewest receipts for a key, in that sweep and since.
	Holders int
	// Numbers after SkippedAfter and through SkippedThrough were cleared, not sent.
	SkippedAfter, SkippedThrough uint64 `json:",omitzero"`
	// Records of keys numbered through AddrsThrough carry Addrs, and later ones LaterAddrs.
	Addrs, LaterAddrs Addrs  `json:",omitzero"`
	AddrsThrough      uint64 `json:",omitzero"`

	Adopted Adopted `json:",omitzero"`
	// Refused is replaced and never changed in place, since copies share it.
	Refused []Refusal `json:",omitzero"`
}

// Skipped reports whether a sequence number was cleared from the queue.
func (r *Region) Skipped(seq uint64) bool { return r.SkippedAfter < seq && seq <= r.SkippedThrough }

// Addrs is the digest of a set of addresses, or one of the constants below. It
// is empty where there are no records.
type Addrs string

const (
	// AddrsUnknown are those of records from before addresses were noted.
	AddrsUnknown Addrs = "unknown"
	// AddrsNone are those of records that carry no address.
	AddrsNone Addrs = "none"
	// AddrsMixed differ from record to record.
	AddrsMixed Addrs = "mixed"
	// AddrsLost stands for records that the destination no longer has.
	AddrsLost Addrs = "lost"
)

// Adopted says whether a region has adopted keys that no sweep has sent yet.
type Adopted int

const (
	// Inherited keys were announced to this destination by the former provider.
	Inherited Adopted = 1 + iota
	// Owed keys were announced elsewhere.
	Owed
)

// Refusal is a key that the destination would not take.
type Refusal struct {
	Key   []byte
	Cause string
}

// Update is a change to be stored.
type Update struct {
	Cycle   *Cycle
	Regions map[int]Region
	// Urgent is set if it takes receipts back, and so must not be lost in a crash.
	Urgent bool
}

// Counts describe the index as one destination sees it.
type Counts struct {
	Regions [keyspace.Regions]Count
	// Seq is the highest sequence number, and Removed that of the last removal.
	Seq, Removed uint64
	// Accepted grows whenever keys are accepted, before they are counted here.
	Accepted uint64
	// Indexing is set while the journal has keys that the counts lack.
	Indexing bool
	// Adoption is when keys were last adopted, and AdoptedNow says that it was in this run.
	Adoption   time.Time
	AdoptedNow bool
}

// Count is the number of a region's keys of each sort.
type Count struct {
	// Kept keys are announced each interval, and Passing ones only once.
	Kept, Passing int64
	// Of those, some are Queued, and some were Adopted and have no sequence number.
	Queued, Adopted int64
}

// Sent is the number of keys that have left the queue.
func (c Count) Sent() int64 { return c.Kept + c.Passing - c.Queued }

// Sweepable reports whether a sweep may find keys that are not queued anyway.
func (c Count) Sweepable() bool { return c.Kept > 0 && c.Sent() > 0 }

// Flags say why a destination is to get a key. With none, it is not.
type Flags uint8

const (
	// Kept keys are covered by the strategy.
	Kept Flags = 1 << iota
	// Asked keys were requested by name, and go out even if they are not kept.
	Asked
)

// Standing is a key's state in the index, for one destination.
type Standing struct {
	// Seq numbers the batch that last asked for the key. It never falls, and is
	// 0 for a key that was adopted rather than queued.
	Seq   uint64
	Flags Flags
}

// Live reports whether the key is in the destination's set.
func (s Standing) Live() bool { return s.Flags != 0 }

// Kept reports whether the strategy covers the key.
func (s Standing) Kept() bool { return s.Flags&Kept != 0 }

// Entry is a key with its standing.
type Entry struct {
	keyspace.Key
	Standing
}

// A sequence number is the time in ticks, raised where needed so that it grows.
const tick = 100 * time.Millisecond

var epoch = time.Date(2026, time.January, 1, 0, 0, 0, 0, time.UTC)

// SeqAt returns the lowest sequence number that may be given at a time.
func SeqAt(t time.Time) uint64 { return uint64(max(0, t.Sub(epoch)/tick)) }

// SeqTime returns about when a sequence number was given.
func SeqTime(seq uint64) time.Time { return epoch.Add(time.Duration(seq) * tick) }

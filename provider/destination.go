package provider

import (
	"cmp"
	"context"
	"time"

	"github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"

	"herald/provider/internal/keyspace"
)

// Key is a multihash (Hash) with its place in the keyspace (Position).
type Key = keyspace.Key

// Regions is the number of equal keyspace ranges by which progress is kept.
const Regions = keyspace.Regions

// Destination is one place to which keys are announced. Each has its own
// workers and durable progress. Exactly one of Target and Mirror is set.
type Destination struct {
	// Name is what operators see.
	Name string
	// ID names the stored progress. It must change when the destination becomes
	// another place (a protocol ID, an endpoint), and is stored only as a hash.
	ID     string
	Target Target
	Mirror Mirror
	// SyncInterval is the least time between two calls of Mirror.Sync, unless
	// Wait or Announce is waiting for one.
	SyncInterval time.Duration
	// Mandatory reports whether Wait needs this destination's receipts at
	// present. Nil means always.
	Mandatory func() bool
	// Upkeep returns what keeps failing in the work that the destination does by
	// itself between deliveries, or nil. It may be nil, and must not block.
	Upkeep func() error
	// Hidden keeps a helper destination out of reports, statuses and Wait.
	Hidden bool

	// Strategy names the strategy that selects this destination's keys. Empty
	// means Config.Strategy.
	Strategy string
	// Addrs returns the addresses that the destination's records would carry now.
	// When they change, earlier receipts no longer count, and the keys are sent
	// again. It may be nil, and must not block.
	Addrs func() []multiaddr.Multiaddr
	// LostAt returns when the destination was last found to lack what it had
	// confirmed, or the zero time. Earlier receipts no longer count, and the keys
	// are sent again. It may be nil, and must not block.
	LostAt func() time.Time
}

func (d Destination) mandatory() bool {
	return !d.Hidden && (d.Mandatory == nil || d.Mandatory())
}

// Target takes announcements that expire and so must be repeated: a DHT or an
// HTTP router. Its methods are called concurrently.
type Target interface {
	// Ready returns why nothing can be delivered now, or nil. It is polled and
	// must not block.
	Ready() error
	// Deliver announces every key of the batch or returns an error, after which
	// the batch is offered again with back-off. It must not keep the keys.
	Deliver(ctx context.Context, batch Batch) (Receipt, error)
}

// Batch is the unit of delivery.
type Batch struct {
	// Keys are distinct and in keyspace order.
	Keys []Key
	// Urgent batches go ahead of others wherever they share a limit.
	Urgent bool
	// Reprovide marks scheduled work, as opposed to new keys.
	Reprovide bool
	// Patience is how long the batch may take without delaying the schedule.
	// It is 0 for work that is wanted now.
	Patience time.Duration
	// Readdress marks keys that the target holds already, but with old addresses.
	// A server that keeps addresses per peer needs only one of them.
	Readdress bool
}

// Receipt is what a target confirmed of a batch.
type Receipt struct {
	// Records is the number of confirmed copies of all keys together.
	Records int
	// Holders is the fewest confirmed copies of any one key.
	Holders int
	// TTL, if set, is how long the target keeps the records. The destination is
	// then swept at least twice as often.
	TTL time.Duration
}

// RetryError is a failure of the destination as a whole. Any other error of a
// Target that is no Network may be about some keys, which the provider then
// looks for by sending smaller batches.
type RetryError struct {
	Err error
	// After is the pause before the next attempt, or 0 for the provider's back-off.
	After time.Duration
}

func (e *RetryError) Error() string { return cmp.Or(describe(e.Err), "try again later") }
func (e *RetryError) Unwrap() error { return e.Err }

// RefusedError names keys that a destination will not take. Target.Deliver
// returns it together with the Receipt for the rest of the batch. The provider
// sets those keys aside, and offers them again later.
type RefusedError struct {
	Keys []multihash.Multihash
	Err  error
}

func (e *RefusedError) Error() string { return cmp.Or(describe(e.Err), "refused") }
func (e *RefusedError) Unwrap() error { return e.Err }

// Verifier is a Target or Mirror that can ask the network about a key.
type Verifier interface {
	// Verify returns how many of the places asked name this node as a provider.
	Verify(ctx context.Context, key multihash.Multihash) (holders, asked int, err error)
}

// Verification is what the places that should hold a record say of it.
type Verification struct {
	// Unknown counts those of the asked whose answers cannot show whether they do.
	Holders, Asked, Unknown int
}

// Inspector is a Verifier that also counts the places that cannot tell.
type Inspector interface {
	Inspect(ctx context.Context, key multihash.Multihash) (Verification, error)
}

// Network is a Target that spreads records over many servers.
type Network interface {
	Target
	// Survey describes the servers. It must not block.
	Survey() Survey
}

// Survey is a Network's account of its servers.
type Survey struct {
	// Replication is the number of servers that should hold each key.
	Replication int
	// Usable counts, up to Replication, the servers that are known and have not
	// failed since they last answered.
	Usable int
	// Swept servers were due records in the last cycle; Reachable ones took all.
	Swept, Reachable int
	// Complete is set if those are all the servers known to be alive.
	Complete bool
	// RegionSize is the mean number of servers that one reprovide went to.
	RegionSize float64
	// Failures counts failed visits by cause: dial, timeout, reset, reply, slow.
	Failures map[string]int64
	// RecordLifetime is how long servers keep a record.
	RecordLifetime time.Duration
	// Bottleneck names the setting whose limit has cost the most time, if any.
	Bottleneck string
	// Limit says which of the node's limits on connections has slowed delivery
	// lately, or is empty.
	Limit string
	// Gather is how long new keys should wait while more keep arriving. It is set
	// where the servers outnumber the connections, so that each pass over the
	// keyspace dials them all again.
	Gather time.Duration
	// Resend names the regions whose keys turned out to be on the wrong servers,
	// and when. Each is swept at once, unless it has been since. It is read-only.
	Resend map[int]time.Time
}

// Mirror keeps a copy of the key set that does not expire, and so is told of
// differences, removals included: a network indexer.
type Mirror interface {
	// Sync brings the copy up to date with the view, which is valid until Sync
	// returns. It is called at start, after each change, and again with back-off
	// after an error; never concurrently. Changes made while it runs are
	// gathered into the next call. A nil return is the receipt for every key.
	Sync(ctx context.Context, view View) error
}

// View is a fixed state of the key set: the keys that the strategy yields, and
// for a time those announced once.
type View interface {
	// Stamp is the highest sequence number. It grows whenever keys are added or
	// asked for again, across restarts too.
	Stamp() uint64
	// Removals changes whenever keys leave the set or are adopted, across restarts
	// too. Only a pass over all keys shows either.
	Removals() uint64
	// Each visits, in keyspace order, the keys numbered from `from` on; 0 means
	// all. Keys that came together have the same or neighbouring numbers.
	Each(ctx context.Context, from uint64, visit func(key multihash.Multihash, seq uint64) error) error
	// Contains reports for each key whether it is in the set. Large calls are
	// cheaper per key.
	Contains(ctx context.Context, keys []multihash.Multihash) ([]bool, error)
}

package ipni

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"

	"herald/internal/signal"
	"herald/routers/ipni/internal/chain"
)

var contactsKey = datastore.RawKey("/contacts")

// maxFollowers bounds what strangers can make the node store.
const maxFollowers = 32

// contacts is what the node stores about the indexers' side.
type contacts struct {
	// FetchedAt is when a block was last fetched for the first time.
	FetchedAt time.Time
	// LostAt is when earlier receipts last lost their worth.
	LostAt time.Time
	// Relist is set until a relisting that is due has been written to the chain.
	Relist *relisting `json:",omitempty"`
	// RereadAt is when a follower read the advertisements back to the oldest. It
	// is zero again once old entries are fetched too. An indexer that leaves them
	// out has lost its place in the chain, but not its marks of what it processed.
	RereadAt time.Time `json:",omitzero"`
	// Inherited is set for a chain whose followers were never noted, until it is relisted.
	Inherited bool `json:",omitzero"`
	// Accepted has the time of each indexer's last acceptance, by its name.
	Accepted map[string]time.Time
	// Followers have fetched entries. They go by peer ID or IP address, since a
	// request does not say to which of AnnounceURLs it belongs.
	Followers map[string]*follower
}

type relisting struct {
	// Lost is the number of contexts beyond the last known one to withdraw.
	Lost uint64
}

type follower struct {
	SeenAt time.Time
	// Led is set once it has fetched entries before anyone else, as an indexer
	// that is told of new heads does.
	Led bool
	// head is the last advertisement that it fetched while that was the head.
	head cid.Cid
}

// tracker infers from requests and from the passing of time what indexers have.
type tracker struct {
	ds          datastore.Datastore
	chain       *chain.Chain
	relistAfter time.Duration
	lost        uint64
	// changed follows each first fetch, and each request for a relisting.
	changed signal.Broadcast
	lostAt  atomic.Pointer[time.Time]

	mu       sync.Mutex
	contacts contacts
	activity activity
	// headFetches counts the requests for head.
	head        cid.Cid
	headFetches int
}

// activity is what indexers have done since the start.
type activity struct {
	// fetchedAt is the last first fetch of any block, and progressAt the last
	// that was of entries or left nothing to fetch.
	fetchedAt, progressAt time.Time
}

func openTracker(ctx context.Context, ds datastore.Datastore, c *chain.Chain, cfg settings, indexers []*indexer) (*tracker, error) {
	t := &tracker{ds: ds, chain: c, relistAfter: cfg.relistAfter, lost: cfg.lostContexts}
	data, err := ds.Get(ctx, contactsKey)
	if err != nil && !errors.Is(err, datastore.ErrNotFound) {
		return nil, err
	}
	known := err == nil && json.Unmarshal(data, &t.contacts) == nil
	t.contacts.Inherited = t.contacts.Inherited || !known && c.Head().Defined()
	maps.DeleteFunc(t.contacts.Followers, func(_ string, f *follower) bool { return f == nil })
	if t.contacts.Followers == nil {
		t.contacts.Followers = map[string]*follower{}
	}
	accepted, newcomer := map[string]time.Time{}, false
	for _, x := range indexers {
		at, listed := t.contacts.Accepted[x.name]
		accepted[x.name], newcomer = at, newcomer || !listed
	}
	t.contacts.Accepted = accepted
	if newcomer && c.Head().Defined() {
		t.contacts.LostAt = time.Now()
		// Without a record, the indexers are taken to be those that follow the chain.
		if known {
			if err := c.ExpectFetch(ctx); err != nil {
				return nil, err
			}
		}
	}
	t.expireLocked()
	return t, t.saveLocked(ctx)
}

// saveLocked does not sync: if a write is lost, its cause is noticed again.
func (t *tracker) saveLocked(ctx context.Context) error {
	t.lostAt.Store(new(t.contacts.LostAt))
	data, err := json.Marshal(t.contacts)
	if err != nil {
		return err
	}
	return t.ds.Put(ctx, contactsKey, data)
}

// overdue reports whether an indexer last heard from at that time may have
// dropped the node.
func (t *tracker) overdue(last time.Time) bool {
	// The monotonic clock stands still while a machine sleeps.
	return !last.IsZero() && time.Now().Round(0).Sub(last) > t.relistAfter
}

// expire voids the receipts when nothing has been fetched for too long.
func (t *tracker) expire(ctx context.Context) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.expireLocked() {
		return nil
	}
	return t.saveLocked(ctx)
}

func (t *tracker) expireLocked() bool {
	c := &t.contacts
	// After twice the time an indexer has forgotten the node, and needs no removals.
	maps.DeleteFunc(c.Followers, func(_ string, f *follower) bool { return t.overdue(f.SeenAt.Add(t.relistAfter)) })
	expired := t.overdue(c.FetchedAt) && c.LostAt.Before(c.FetchedAt.Add(t.relistAfter))
	if expired {
		c.LostAt = time.Now()
	}
	return expired
}

// served notes that all of a block was sent to someone.
func (t *tracker) served(ctx context.Context, to string, b chain.Block) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	reread := t.contacts.RereadAt
	t.noteFollower(to, b)
	switch {
	case b.Unfetched:
	case reread.Equal(t.contacts.RereadAt):
		return nil
	default:
		return t.saveLocked(ctx)
	}
	defer t.changed.Notify()
	// Waiting for this first contact spares an unreachable node repeated relistings.
	if t.overdue(t.contacts.FetchedAt) {
		t.relistLocked(t.lost, "no indexer had fetched the chain for "+t.relistAfter.String())
	}
	now := time.Now()
	t.contacts.FetchedAt, t.activity.fetchedAt = now, now
	err := errors.Join(t.saveLocked(ctx), t.chain.MarkFetched(ctx, b))
	if ads, chunks := t.chain.Unfetched(); b.Kind == chain.Chunk || ads+chunks == 0 {
		t.activity.progressAt = now
	}
	return err
}

func (t *tracker) noteFollower(id string, b chain.Block) {
	isHead := b.ID == t.chain.Head()
	if isHead {
		if t.head != b.ID {
			t.head, t.headFetches = b.ID, 0
		}
		t.headFetches++
	}
	f := t.contacts.Followers[id]
	if b.Oldest && !b.Unfetched && (t.contacts.Inherited || f != nil && f.Led) {
		t.contacts.RereadAt = time.Now()
	}
	if f == nil {
		if b.Kind != chain.Chunk || len(t.contacts.Followers) >= maxFollowers {
			return
		}
		f = new(follower)
		t.contacts.Followers[id] = f
	}
	if f.SeenAt = time.Now(); isHead {
		f.head = b.ID
	}
	switch {
	case b.Kind == chain.Chunk && b.Unfetched:
		f.Led = true
	case b.Kind == chain.Chunk:
		t.contacts.RereadAt = time.Time{}
	}
}

// accepted notes that an indexer took an announcement.
func (t *tracker) accepted(ctx context.Context, name string) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	// Another indexer may have fetched the chain all along. If none has, the
	// next fetch brings the relisting.
	if t.overdue(t.contacts.Accepted[name]) && !t.overdue(t.contacts.FetchedAt) && t.contacts.Relist == nil {
		t.relistLocked(t.lost, name+" had accepted no announcement for "+t.relistAfter.String())
	}
	t.contacts.Accepted[name] = time.Now()
	return t.saveLocked(ctx)
}

// relist durably asks the next Sync to publish every key again.
func (t *tracker) relist(ctx context.Context, lost uint64, cause string) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.relistLocked(lost, cause)
	if err := t.saveLocked(ctx); err != nil {
		return err
	}
	return t.ds.Sync(ctx, contactsKey)
}

func (t *tracker) relistLocked(lost uint64, cause string) {
	log.Infof("all keys will be published to the indexers again: %s", cause)
	if earlier := t.contacts.Relist; earlier != nil {
		lost = max(lost, earlier.Lost)
	}
	t.contacts.Relist, t.contacts.LostAt = &relisting{lost}, time.Now()
	t.changed.Notify()
}

// relisted ends a request, unless a later one has taken its place.
func (t *tracker) relisted(ctx context.Context, request *relisting) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.contacts.Relist == request {
		t.contacts.Relist = nil
	}
	t.contacts.RereadAt, t.contacts.Inherited = time.Time{}, false
	return t.saveLocked(ctx)
}

// progress is a consistent reading of how far indexers are.
type progress struct {
	activity
	// ads and chunks are unfetched.
	ads, chunks int
	relist      *relisting
	rereadAt    time.Time
}

func (p progress) complete() bool { return p.ads+p.chunks == 0 && p.relist == nil }

func (t *tracker) progress() progress {
	t.mu.Lock()
	defer t.mu.Unlock()
	ads, chunks := t.chain.Unfetched()
	return progress{t.activity, ads, chunks, t.contacts.Relist, t.contacts.RereadAt}
}

// fetchedByAll reports whether every indexer and follower has fetched a head.
func (t *tracker) fetchedByAll(head cid.Cid) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, f := range t.contacts.Followers {
		if f.head != head {
			return false
		}
	}
	return t.head == head && t.headFetches >= len(t.contacts.Accepted)
}

// lastRequest returns when a follower last fetched a block.
func (t *tracker) lastRequest() (last time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, f := range t.contacts.Followers {
		last = latest(last, f.SeenAt)
	}
	return last
}

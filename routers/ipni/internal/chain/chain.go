package chain

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	logging "github.com/ipfs/go-log/v2"
	cidlink "github.com/ipld/go-ipld-prime/linking/cid"
	"github.com/ipni/go-libipni/ingest/schema"
	"github.com/ipni/go-libipni/metadata"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"
)

var log = logging.Logger("herald/ipni")

// ErrNoAddress holds back advertisements, which indexers refuse without one.
var ErrNoAddress = errors.New("the node has no address to advertise")

// Config sets up a Chain.
type Config struct {
	// Datastore is the chain's alone.
	Datastore datastore.Batching
	Key       crypto.PrivKey
	// Addrs returns, sorted, where the content can be fetched.
	Addrs func() []string
	// Links returns those of a block of the node's content. It may be nil, and
	// may miss some: they only guide the grouping of keys.
	Links func(context.Context, multihash.Multihash) []Link
	// ContextSize and ChunkSize are the most keys in a context and in a chunk.
	ContextSize, ChunkSize int
	// AddOnly keeps keys listed when they leave the view.
	AddOnly bool
}

// Chain is safe for concurrent use, except that calls of Update and Relist must
// not overlap.
type Chain struct {
	config   Config
	ds       datastore.Batching
	provider string
	metadata []byte
	maxHeld  int

	// synced is the view of the last Update, if that succeeded.
	synced *viewVersion

	commitMu sync.Mutex
	state    atomic.Pointer[state]
	// unsure is set when a failed commit may have reached the disk after all.
	unsure bool
	// leftovers is set when a failed commit may have left blocks behind.
	leftovers bool

	unfetched unfetched
	// historyRoom is how many more bytes of history the chain may take on.
	historyRoom atomic.Int64
}

// Open reads the stored chain, or starts an empty one.
func Open(ctx context.Context, config Config) (*Chain, error) {
	if config.ChunkSize < 1 || config.ContextSize < 1 || config.ContextSize > MaxChunks*config.ChunkSize {
		return nil, fmt.Errorf("a context of %d keys must fit in 1 to %d chunks of %d", config.ContextSize, MaxChunks, config.ChunkSize)
	}
	id, err := peer.IDFromPrivateKey(config.Key)
	if err != nil {
		return nil, err
	}
	c := &Chain{config: config, ds: config.Datastore, provider: id.String(), maxHeld: defaultMaxHeld, unsure: true}
	if c.metadata, err = (metadata.Bitswap{}).MarshalBinary(); err != nil {
		return nil, err
	}
	if err := checkVersion(ctx, c.ds); err != nil {
		return nil, err
	}
	if _, err := c.committed(ctx); err != nil {
		return nil, err
	}
	c.historyRoom.Store(minHistoryBytes)
	if err := c.unfetched.load(ctx, c.ds); err != nil {
		return nil, err
	}
	return c, nil
}

// Head returns the newest durable advertisement, or cid.Undef.
func (c *Chain) Head() cid.Cid { return c.state.Load().Head }

func (c *Chain) committed(ctx context.Context) (state, error) {
	c.commitMu.Lock()
	defer c.commitMu.Unlock()
	return c.committedLocked(ctx)
}

func (c *Chain) committedLocked(ctx context.Context) (state, error) {
	if c.unsure {
		stored, err := loadState(ctx, c.ds)
		if err != nil {
			return state{}, err
		}
		c.state.Store(&stored)
		c.unsure = false
	}
	return *c.state.Load(), nil
}

// Addrs returns the addresses in the head.
func (c *Chain) Addrs() []string { return c.state.Load().Addrs }

// Renew adds an advertisement with the present addresses and no keys, unless the
// chain is empty or has already moved on from head.
func (c *Chain) Renew(ctx context.Context, head cid.Cid) error {
	return c.commit(ctx, func(d *draft) error {
		if d.Head != head || !head.Defined() {
			return nil
		}
		return d.renew(ctx)
	})
}

// Outdated reports whether the node has other addresses than the head.
func (c *Chain) Outdated() bool {
	s, addrs := c.state.Load(), c.config.Addrs()
	return s.Head.Defined() && len(addrs) > 0 && !slices.Equal(addrs, s.Addrs)
}

// draft is an extension of the chain that no head names yet.
type draft struct {
	state
	chain  *Chain
	writer *writer
}

// commit writes what extend adds, and then the head.
func (c *Chain) commit(ctx context.Context, extend func(*draft) error) error {
	c.commitMu.Lock()
	defer c.commitMu.Unlock()
	if c.leftovers {
		if err := c.pruneLocked(ctx); err != nil {
			return err
		}
	}
	old, err := c.committedLocked(ctx)
	if err != nil {
		return err
	}
	d := &draft{state: old, chain: c, writer: &writer{ds: c.ds}}
	if d.Addrs = c.config.Addrs(); len(d.Addrs) == 0 {
		return ErrNoAddress
	}
	if err := extend(d); err != nil || d.Head == old.Head {
		c.leftovers = err != nil
		return err
	}
	c.leftovers = true
	if err := d.writer.flush(ctx); err != nil {
		return err
	}
	if err := d.save(ctx, c.ds); err != nil {
		c.unsure = true
		return err
	}
	next := d.state
	c.state.Store(&next)
	c.leftovers = false
	return nil
}

// list advertises keys under a new context.
func (d *draft) list(ctx context.Context, keys []multihash.Multihash) error {
	entries, err := d.putChunks(ctx, keys)
	if err != nil {
		return err
	}
	d.Contexts++
	id := encodeNumber(d.Contexts)
	// An unfinished write may have left another ID under the number.
	if err := d.writer.delete(ctx, contextIDKey(d.Contexts)); err != nil {
		return err
	}
	if err := d.advertise(ctx, schema.Advertisement{Entries: entries, ContextID: id, Metadata: d.chain.metadata}); err != nil {
		return err
	}
	for _, key := range keys {
		if err := d.writer.put(ctx, fingerprintOf(key).key(), id); err != nil {
			return err
		}
	}
	return nil
}

func (d *draft) withdraw(ctx context.Context, number uint64) error {
	id, err := loadContextID(ctx, d.chain.ds, number)
	if err != nil {
		return err
	}
	return d.advertise(ctx, schema.Advertisement{Entries: schema.NoEntries, ContextID: id, IsRm: true})
}

// renew makes a head that no indexer has seen, even if the chain was restored
// from a backup. Without metadata, indexers take it as a change of address only,
// and ignore its context ID.
func (d *draft) renew(ctx context.Context) error {
	const nonceBytes, typicalAdBytes = 8, 512
	nonce := make([]byte, nonceBytes)
	_, _ = rand.Read(nonce) // never fails
	d.chain.historyRoom.Add(-typicalAdBytes)
	return d.advertise(ctx, schema.Advertisement{Entries: schema.NoEntries, ContextID: nonce})
}

func (d *draft) advertise(ctx context.Context, ad schema.Advertisement) (err error) {
	ad.Provider, ad.Addresses = d.chain.provider, d.Addrs
	if d.Head.Defined() {
		ad.PreviousID = cidlink.Link{Cid: d.Head}
	}
	if err := ad.Sign(d.chain.config.Key); err != nil {
		return err
	}
	d.Head, err = d.putBlock(ctx, Advertisement, ad)
	return err
}

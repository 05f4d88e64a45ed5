package chain

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	cidlink "github.com/ipld/go-ipld-prime/linking/cid"
	"github.com/ipni/go-libipni/ingest/schema"
	"github.com/ipni/go-libipni/metadata"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"
)

// ErrNoAddress holds back advertisements, which indexers refuse without one.
var ErrNoAddress = errors.New("the node has no address to advertise")

// Config sets up a Chain.
type Config struct {
	// Datastore is the chain's alone.
	Datastore datastore.Batching
	Key       crypto.PrivKey
	// Addrs returns, sorted, where the content can be fetched.
	Addrs func() []string
	// ContextSize and ChunkSize are the most keys in a context and in a chunk.
	ContextSize, ChunkSize int
	// AddOnly keeps keys listed when they leave the view.
	AddOnly bool
}

// Chain is safe for concurrent use, except that Updates must not overlap.
type Chain struct {
	config   Config
	ds       datastore.Batching
	provider string
	metadata []byte
	runSize  int

	// synced is the view of the last Update, if that succeeded.
	synced *viewVersion

	commitMu sync.Mutex
	state    atomic.Pointer[state]
	// unsure is set when a failed commit may have reached the disk after all.
	unsure bool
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
	c := &Chain{config: config, ds: config.Datastore, provider: id.String(), runSize: defaultRunSize, unsure: true}
	if c.metadata, err = (metadata.Bitswap{}).MarshalBinary(); err != nil {
		return nil, err
	}
	if err := checkVersion(ctx, c.ds); err != nil {
		return nil, err
	}
	if _, err := c.committed(ctx); err != nil {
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

// UpdateAddrs adds an advertisement without keys if the head's addresses are
// out of date, and reports whether it did.
func (c *Chain) UpdateAddrs(ctx context.Context) (bool, error) {
	outdated := func(s state, addrs []string) bool {
		return s.Head.Defined() && len(addrs) > 0 && !slices.Equal(addrs, s.Addrs)
	}
	if !outdated(*c.state.Load(), c.config.Addrs()) {
		return false, nil
	}
	var added bool
	err := c.commit(ctx, func(d *draft) error {
		if added = outdated(*c.state.Load(), d.Addrs); !added {
			return nil
		}
		// Without metadata, indexers take it as a change of address only.
		return d.advertise(ctx, schema.Advertisement{Entries: schema.NoEntries})
	})
	return added && err == nil, err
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
	old, err := c.committedLocked(ctx)
	if err != nil {
		return err
	}
	d := &draft{state: old, chain: c, writer: &writer{ds: c.ds}}
	if d.Addrs = c.config.Addrs(); len(d.Addrs) == 0 {
		return ErrNoAddress
	}
	if err := extend(d); err != nil || d.Head == old.Head {
		return err
	}
	if err := d.writer.flush(ctx); err != nil {
		return err
	}
	if err := d.save(ctx, c.ds); err != nil {
		c.unsure = true
		return err
	}
	next := d.state
	c.state.Store(&next)
	return nil
}

// list advertises keys under a new context.
func (d *draft) list(ctx context.Context, keys []multihash.Multihash) error {
	entries, err := putChunks(ctx, d.writer, keys, d.chain.config.ChunkSize)
	if err != nil {
		return err
	}
	d.Contexts++
	id, err := newContextID(ctx, d.writer, d.Contexts)
	if err != nil {
		return err
	}
	if err := d.advertise(ctx, schema.Advertisement{Entries: entries, ContextID: id, Metadata: d.chain.metadata}); err != nil {
		return err
	}
	entry := encodeNumber(d.Contexts)
	for _, key := range keys {
		if err := d.writer.put(ctx, fingerprintOf(key).key(), entry); err != nil {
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

func (d *draft) advertise(ctx context.Context, ad schema.Advertisement) (err error) {
	ad.Provider, ad.Addresses = d.chain.provider, d.Addrs
	if d.Head.Defined() {
		ad.PreviousID = cidlink.Link{Cid: d.Head}
	}
	if err := ad.Sign(d.chain.config.Key); err != nil {
		return err
	}
	d.Head, err = putBlock(ctx, d.writer, ad)
	return err
}

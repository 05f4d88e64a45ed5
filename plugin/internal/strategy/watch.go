package strategy

import (
	"context"
	"slices"

	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/filestore/posinfo"
	pin "github.com/ipfs/boxo/pinning/pinner"
	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"
	"github.com/multiformats/go-multihash"

	"herald/provider"
)

type onPinKey struct{}

// OnPin returns a context under which a watched pinner reports the pins that it
// makes. The caller then calls ReadPins or Wake.
func OnPin(ctx context.Context, report func(root cid.Cid)) context.Context {
	return context.WithValue(ctx, onPinKey{}, report)
}

// WatchPins returns a pinner that tells the tracker of each change.
func (t *Tracker) WatchPins(pinner pin.Pinner) pin.Pinner { return watchedPinner{pinner, t} }

type watchedPinner struct {
	pin.Pinner
	tracker *Tracker
}

func (p watchedPinner) Pin(ctx context.Context, node ipld.Node, recursive bool, name string) error {
	return p.tracker.pinned(ctx, node.Cid(), p.Pinner.Pin(ctx, node, recursive, name))
}

func (p watchedPinner) PinWithMode(ctx context.Context, root cid.Cid, mode pin.Mode, name string) error {
	return p.tracker.pinned(ctx, root, p.Pinner.PinWithMode(ctx, root, mode, name))
}

func (p watchedPinner) Update(ctx context.Context, from, to cid.Cid, unpin bool) error {
	if unpin {
		defer p.tracker.unpinned()
	}
	return p.tracker.pinned(ctx, to, p.Pinner.Update(ctx, from, to, unpin))
}

func (p watchedPinner) Unpin(ctx context.Context, root cid.Cid, recursive bool) error {
	defer p.tracker.unpinned()
	return p.Pinner.Unpin(ctx, root, recursive)
}

func (t *Tracker) unpinned() {
	if t.parts.pinRoots() != 0 {
		t.Removed()
	}
}

// pinned notes a pin even if it failed, since the pinner is asked about it again.
func (t *Tracker) pinned(ctx context.Context, root cid.Cid, err error) error {
	if t.parts.pinRoots() != 0 && !t.notePin(root) {
		t.Changed()
	}
	if err != nil {
		t.unpinned() // the pinner drops an earlier pin of the root before it fetches
	} else if report, ok := ctx.Value(onPinKey{}).(func(cid.Cid)); ok {
		report(root)
	} else {
		t.Wake()
	}
	return err
}

func (t *Tracker) notePin(root cid.Cid) (noted bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.pinNumber++
	if _, noted = t.newPins[root]; !noted && len(t.newPins) == maxRemembered {
		return false
	}
	t.newPins[root] = t.pinNumber
	return true
}

// WatchBlocks returns a blockstore that tells the tracker of each change.
func (t *Tracker) WatchBlocks(store blockstore.Blockstore) blockstore.Blockstore {
	return watchedBlocks{store, t, func(blocks.Block) bool { return true }}
}

// WatchFilestore does the same for the blocks that a filestore keeps as references,
// and so does not pass on to the blockstore under it.
func (t *Tracker) WatchFilestore(store blockstore.GCBlockstore) blockstore.GCBlockstore {
	isReference := func(block blocks.Block) bool {
		_, is := block.(*posinfo.FilestoreNode)
		return is
	}
	return blockstore.NewGCBlockstore(watchedBlocks{store, t, isReference}, store)
}

type watchedBlocks struct {
	blockstore.Blockstore
	tracker *Tracker
	wanted  func(blocks.Block) bool
}

func (w watchedBlocks) Put(ctx context.Context, block blocks.Block) error {
	err := w.Blockstore.Put(ctx, block)
	if err == nil {
		w.stored(block)
	}
	return err
}

func (w watchedBlocks) PutMany(ctx context.Context, batch []blocks.Block) error {
	err := w.Blockstore.PutMany(ctx, batch)
	if err == nil {
		w.stored(batch...)
	}
	return err
}

func (w watchedBlocks) DeleteBlock(ctx context.Context, id cid.Cid) error {
	defer w.tracker.Removed()
	return w.Blockstore.DeleteBlock(ctx, id)
}

func (w watchedBlocks) stored(batch ...blocks.Block) {
	t := w.tracker
	keys := make([]multihash.Multihash, 0, len(batch))
	for _, block := range batch {
		if w.wanted(block) && !IsIdentity(block.Cid()) {
			keys = append(keys, block.Cid().Hash())
		}
	}
	if t.wereMissing(keys) {
		t.Changed()
	}
	if t.parts.all == 0 {
		return
	}
	keys = slices.DeleteFunc(keys, func(key multihash.Multihash) bool {
		return provider.ValidateKey(key) != nil || t.denylist.Key(key) != nil
	})
	if len(keys) == 0 {
		return
	}
	if err := t.provider.Keep(t.parts.all, keys...); err != nil {
		log.Warnf("queueing %d stored blocks: %v; the next walk finds them", len(keys), err)
	}
}

// wereMissing reports whether a pin or MFS may have been waiting for one of the keys.
func (t *Tracker) wereMissing(keys []multihash.Multihash) (found bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.missing) == maxRemembered {
		return len(keys) > 0
	}
	for _, key := range keys {
		if _, missing := t.missing[string(key)]; missing {
			delete(t.missing, string(key))
			found = true
		}
	}
	return found
}

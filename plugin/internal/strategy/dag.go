package strategy

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/dag/walker"
	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"

	"herald/provider"
)

// covered is a block with the strategies that reach it.
type covered struct {
	id  cid.Cid
	set provider.StrategySet
}

// gaps are the blocks of a DAG that the node does not hold.
type gaps struct {
	count int
	first cid.Cid
	cause error
}

func (g gaps) String() string {
	text := "lacks block " + g.first.String()
	if g.count > 1 {
		text += fmt.Sprintf(" and %d more", g.count-1)
	}
	if g.cause != provider.ErrNotStored { //nolint:errorlint // a cause that wraps it has more to say
		text += ": " + g.cause.Error()
	}
	return text
}

// readDAG visits the blocks under root that the node holds, and goes on past
// those that it does not. It fetches nothing.
func (r *reader) readDAG(ctx context.Context, root covered) (missing gaps) {
	r.visited.startDAG()
	for stack := []covered{root}; len(stack) > 0 && r.step(ctx); {
		block := stack[len(stack)-1]
		stack = stack[:len(stack)-1]
		if r.visited.has(block) {
			r.skipped++
			continue
		}
		links, below, err := r.open(ctx, block)
		switch {
		case errors.Is(err, provider.ErrNotStored):
			if missing.count++; missing.count == 1 {
				missing.first, missing.cause = block.id, err
			}
			r.lacks(ctx, block.id, err)
			continue
		case err != nil:
			r.unreadable("block "+block.id.String(), err)
			continue
		}
		r.visited.add(block, len(links) > 0)
		r.yield(ctx, block)
		for _, link := range slices.Backward(links) {
			stack = append(stack, covered{link, below})
		}
	}
	return missing
}

// open returns a block's links, and the strategies that follow them. Those with
// +entities do not descend into files.
func (r *reader) open(ctx context.Context, block covered) (links []cid.Cid, below provider.StrategySet, err error) {
	if block.id.Type() == cid.Raw {
		// Raw blocks are most of the bytes, and have no links to read them for.
		return nil, 0, r.held(ctx, block.id, r.checkFile)
	}
	stored, err := r.Blockstore.Get(ctx, block.id)
	if ipld.IsNotFound(err) {
		err = provider.ErrNotStored
	} else if errors.Is(err, blockstore.ErrHashMismatch) {
		err = errDamaged
	}
	if err != nil {
		return nil, 0, err
	}
	below = block.set
	if below&r.entities == 0 {
		links, err = walker.LinksFetcherFromBlockstore(oneBlock{block: stored})(ctx, block.id)
	} else {
		var kind walker.EntityType
		links, kind, err = walker.NodeFetcherFromBlockstore(oneBlock{block: stored})(ctx, block.id)
		if kind == walker.EntityFile || kind == walker.EntitySymlink {
			below &^= r.entities
		}
	}
	// A block that was emptied or cut short may still decode. Leaves are too many to hash.
	if err != nil || len(links) > 0 || len(stored.RawData()) == 0 {
		if damage := checkHash(stored, block.id); damage != nil || err != nil {
			return nil, 0, damage
		}
	}
	if below == 0 {
		links = nil
	}
	return links, below, nil
}

// checkHash tells a damaged block from one in a codec that this node cannot decode.
// The latter can be served like any other, and is taken to have no links.
func checkHash(block blocks.Block, id cid.Cid) error {
	if sum, err := id.Prefix().Sum(block.RawData()); err == nil && !sum.Equals(id) {
		return errDamaged
	}
	return nil
}

var errDamaged error = damagedError{}

type damagedError struct{}

func (damagedError) Error() string { return "the stored copy is damaged" }
func (damagedError) Unwrap() error { return provider.ErrNotStored }

// oneBlock gives boxo's decoders a block that has been read, so that their errors
// are never those of the disk.
type oneBlock struct {
	blockstore.Blockstore
	block blocks.Block
}

func (b oneBlock) Get(context.Context, cid.Cid) (blocks.Block, error) { return b.block, nil }

// maxComparedBlocks bounds the memory of skipUnchanged. Past it, more is read again.
const maxComparedBlocks = 1 << 17

// skipUnchanged makes readDAG pass over what a new DAG shares with an old one. It
// descends both a level at a time, and only where they differ.
func (r *reader) skipUnchanged(ctx context.Context, old, current covered) {
	known := branchSet{}
	gone, come := []covered{old}, []covered{current}
	for len(gone) > 0 && len(come) > 0 && len(known)+len(gone)+len(come) < maxComparedBlocks {
		fresh := branchSet{}
		for _, block := range gone {
			known.add(block, true)
		}
		for _, block := range come {
			fresh.add(block, true)
		}
		gone = r.children(ctx, slices.DeleteFunc(gone, fresh.has))
		come = r.children(ctx, slices.DeleteFunc(come, known.has))
	}
	r.visited = known
}

// children leaves blocks that cannot be read for readDAG to report.
func (r *reader) children(ctx context.Context, parents []covered) (children []covered) {
	for _, parent := range parents {
		if parent.id.Type() == cid.Raw || len(children) > maxComparedBlocks || !r.step(ctx) {
			continue
		}
		links, below, _ := r.open(ctx, parent)
		for _, link := range links {
			children = append(children, covered{link, below})
		}
	}
	return children
}

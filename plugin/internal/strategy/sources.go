package strategy

import (
	"context"
	"errors"
	"fmt"

	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/filestore"
	pin "github.com/ipfs/boxo/pinning/pinner"
	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"

	"herald/provider"
)

// recheck ends each mend, since a problem is shown until the next walk.
const recheck = "; then run 'ipfs routing reprovide'"

const fileMend = "put the file back, or drop what refers to it with 'ipfs filestore verify --remove-bad-blocks'" + recheck

func named(name string) func() string { return func() string { return name } }

// readBlocks visits every stored block.
func (p *pass) readBlocks() {
	if p.reader.all == 0 {
		return
	}
	p.read(named("the blockstore"), func(ctx context.Context, r *reader) {
		r.eachStored(ctx, blockstore.BlockPrefix, func(key multihash.Multihash) {
			r.yield(ctx, covered{cid.NewCidV1(cid.Raw, key), r.all})
		})
	})
	if p.reader.Filestore == nil {
		return
	}
	p.read(named("the filestore"), func(ctx context.Context, r *reader) {
		r.eachStored(ctx, filestore.FilestorePrefix, func(key multihash.Multihash) {
			if err := r.readBlock(ctx, covered{cid.NewCidV1(cid.Raw, key), r.all}); errors.As(err, new(FileError)) {
				r.problem(provider.SourceProblem{Source: "the filestore", Cause: err.Error(), Mend: fileMend})
			}
		})
	})
}

// readBlock visits a block without its links, or returns why it is not stored.
func (r *reader) readBlock(ctx context.Context, block covered) error {
	switch err := r.held(ctx, block.id, r.checkFile); {
	case err == nil:
		r.yield(ctx, block)
	case errors.Is(err, provider.ErrNotStored):
		return err
	default:
		r.unreadable("block "+block.id.String(), err)
	}
	return nil
}

func (p *pass) listPins() []pinned {
	var pins []pinned
	if !p.read(named("the listing of pins"), func(ctx context.Context, r *reader) { pins = r.listPins(ctx) }) {
		return nil
	}
	return pins
}

// readPins visits what the strategies cover of every pin.
func (p *pass) readPins() {
	if p.reader.pinRoots() == 0 {
		return
	}
	for _, listed := range p.listPins() {
		p.read(listed.name, func(ctx context.Context, r *reader) { r.readPin(ctx, listed) })
	}
}

func (p pinned) name() string { return "pin " + p.root.String() }

func (r *reader) readPin(ctx context.Context, p pinned) {
	var missing gaps
	rootOnly := r.pinRoots()
	if p.recursive && r.pinned != 0 {
		missing = r.readDAG(ctx, covered{p.root, r.pinned})
		rootOnly &^= r.pinned
	}
	if rootOnly != 0 {
		if err := r.readBlock(ctx, covered{p.root, rootOnly}); err != nil {
			missing = gaps{1, p.root, err}
			r.lacks(ctx, p.root, err)
		}
	}
	if missing.count == 0 {
		return
	}
	// Blocks may well go if the pin was removed after it was listed.
	if _, still, err := r.findPin(ctx, p.root); still || err != nil {
		r.problem(provider.SourceProblem{Source: p.name(), Cause: missing.String(), Mend: pinMend(p.root, missing)})
	}
}

// pinMend names neither 'pin verify', which does not look at leaves, nor 'pin add',
// which drops the pin if the fetch fails.
func pinMend(root cid.Cid, missing gaps) string {
	unpin := fmt.Sprintf("give the pin up with 'ipfs pin rm %s'", root)
	switch {
	case errors.As(missing.cause, new(FileError)):
		return "put the file back" + recheck + "; or " + unpin
	case errors.Is(missing.cause, errDamaged):
		return "replace it from a peer with 'ipfs repo verify --heal', or " + unpin
	}
	return fmt.Sprintf("add the content again, fetch it from a peer with 'ipfs dag stat %s', or %s", root, unpin)
}

func (r *reader) findPin(ctx context.Context, root cid.Cid) (found pinned, isPinned bool, err error) {
	for _, mode := range []pin.Mode{pin.Recursive, pin.Direct} {
		if _, isPinned, err = r.Pinner.IsPinnedWithType(ctx, root, mode); isPinned || err != nil {
			return pinned{root, mode == pin.Recursive}, isPinned, err
		}
	}
	return pinned{}, false, nil
}

// readMFS visits what MFS holds, apart from what it held under the old root, which
// may be cid.Undef. It returns the root that it read.
func (p *pass) readMFS(roots *mfsRoots, old cid.Cid) cid.Cid {
	var root cid.Cid
	if p.reader.mfs == 0 || !p.read(named("MFS"), func(ctx context.Context, r *reader) { root = r.readMFS(ctx, roots, old) }) {
		return cid.Undef
	}
	return root
}

func (r *reader) readMFS(ctx context.Context, roots *mfsRoots, old cid.Cid) cid.Cid {
	root, err := roots.current(ctx, r.Content)
	switch {
	case errors.Is(err, errMFSLocked):
		r.problem(provider.SourceProblem{
			Source: "MFS", Cause: err.Error() + "; its last known state is announced",
			Mend: "stop that command, which 'ipfs diag cmds' lists; MFS is then free within a minute",
		})
	case err != nil:
		r.unreadable("MFS", err)
	}
	if !root.Defined() || root == old {
		return root
	}
	if old.Defined() {
		r.skipUnchanged(ctx, covered{old, r.mfs}, covered{root, r.mfs})
	}
	// MFS loads lazily, so missing blocks are normal. But if the root has gone too,
	// they may be old directories that led to files that are still in MFS.
	switch missing := r.readDAG(ctx, covered{root, r.mfs}); {
	case missing.count == 0:
	case r.held(ctx, root, r.checkFile) != nil:
		r.problem(provider.SourceProblem{Source: "MFS", Cause: "it changed and was garbage-collected during the walk", Mend: "it is tried again by itself", Incomplete: true})
	case errors.As(missing.cause, new(FileError)):
		r.problem(provider.SourceProblem{Source: "MFS", Cause: missing.String(), Mend: fileMend})
	}
	return root
}

// readRoots visits the roots of pins and of MFS. It waits for no lock.
func (p *pass) readRoots() {
	if set := p.reader.all | p.reader.pinRoots(); set != 0 {
		p.read(named("the roots of pins"), func(ctx context.Context, r *reader) {
			for _, listed := range r.listPins(ctx) {
				if r.step(ctx) {
					_ = r.readBlock(ctx, covered{listed.root, set}) // a walk reports it
				}
			}
		})
	}
	if set := p.reader.all | p.reader.mfs; set != 0 {
		p.read(named("MFS"), func(ctx context.Context, r *reader) {
			if root, err := r.flushedRoot(ctx); err != nil {
				r.unreadable("MFS", err)
			} else if root.Defined() {
				_ = r.readBlock(ctx, covered{root, set})
			}
		})
	}
}

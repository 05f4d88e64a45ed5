package check

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/dustin/go-humanize"
	"github.com/ipfs/boxo/dag/walker"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"

	"herald/provider"
)

const (
	// sampleSize is how many blocks of a DAG are looked up and fetched.
	sampleSize = 8
	// The search of a DAG for missing blocks ends at either of these, so that a
	// check takes seconds whatever the DAG's size.
	maxSearchedBlocks = 10_000
	maxSearchedBytes  = 256 << 20
)

// checkStored returns the blocks below the root that a stranger should also try.
func (r *run) checkStored(ctx context.Context, target path.ImmutablePath, recursive bool) (below []cid.Cid, err error) {
	end := target.RootCid()
	if err := r.checkBlock(ctx, end, "the block"); err != nil {
		return nil, err
	}
	if len(target.Segments()) > 2 {
		step := r.begin("stored")
		if end, err = r.Resolve(ctx, target); err != nil {
			step.end(Fail, "", "the path does not resolve on this node")
			return nil, unresolved(err)
		}
		if err := r.checkBlock(ctx, end, "the block at the end of the path"); err != nil {
			return nil, err
		}
		below = append(below, end)
	}
	if !recursive {
		return below, nil
	}
	sample, err := r.searchDAG(ctx, end)
	return append(below, sample...), err
}

func unresolved(err error) *Problem {
	if missing, ok := errors.AsType[ipld.ErrNotFound](err); ok {
		return notStored(missing.Cid, "")
	}
	return &Problem{Kind: "bad-path", Cause: fmt.Sprintf("the path does not resolve: %v", err), Mend: "`ipfs ls CID` lists the names in a directory."}
}

func (r *run) checkBlock(ctx context.Context, block cid.Cid, what string) error {
	step := r.begin("stored")
	if isIdentity(block) {
		step.end(OK, "", "an identity CID holds its content, and needs no provider")
		return nil
	}
	size, err := r.readable(ctx, block)
	if err != nil {
		step.end(Fail, "", "this node cannot serve %s", what)
		return err
	}
	step.end(OK, "", "%s is stored (%s) and not denied", what, humanize.Bytes(uint64(size)))
	return nil
}

// readable also hashes the block, as a stranger will and the blockstore does not.
func (r *run) readable(ctx context.Context, id cid.Cid) (size int, err error) {
	if err := r.servable(ctx, id); err != nil {
		return 0, err
	}
	block, err := r.Blocks.Get(ctx, id)
	if err != nil {
		return 0, unreadable(id, err)
	}
	if sum, err := id.Prefix().Sum(block.RawData()); err == nil && !sum.Equals(id) {
		return 0, &Problem{
			Kind: "corrupt", Cause: fmt.Sprintf("the stored bytes of block %s do not match its CID", id),
			Mend: "Remove it with `ipfs repo verify --drop`, restart the daemon, and add the content again.",
		}
	}
	return len(block.RawData()), nil
}

func (r *run) servable(ctx context.Context, block cid.Cid) error {
	switch err := r.Stored(ctx, block); {
	case err == nil:
		return nil
	case errors.Is(err, provider.ErrDenied):
		return &Problem{
			Kind: "denied", Cause: fmt.Sprintf("block %s: %v", block, err),
			Mend: "Take its rule out of the denylist and restart the daemon, if it should be served.",
		}
	case !errors.Is(err, provider.ErrNotStored):
		return unreadable(block, err)
	case err.Error() == provider.ErrNotStored.Error():
		return notStored(block, "")
	default:
		return notStored(block, err.Error())
	}
}

func notStored(block cid.Cid, why string) *Problem {
	cause := fmt.Sprintf("block %s is not stored on this node", block)
	if why != "" {
		cause = fmt.Sprintf("block %s: %s", block, why)
	}
	return &Problem{Kind: "not-stored", Cause: cause, Mend: "Add the content again, or fetch it from another node with `ipfs pin add`."}
}

func unreadable(block cid.Cid, err error) *Problem {
	return &Problem{
		Kind: "unreadable", Cause: fmt.Sprintf("block %s cannot be read: %v", block, err),
		Mend: "Check the disk, and run `ipfs repo verify` and `ipfs filestore verify`.",
	}
}

// searchDAG visits blocks in random order, so that a search that is cut short has
// seen all parts of the DAG alike. It returns a uniform sample of what it saw.
func (r *run) searchDAG(ctx context.Context, root cid.Cid) (sample []cid.Cid, err error) {
	step := r.begin("stored")
	search := dagSearch{run: r, links: walker.LinksFetcherFromBlockstore(r.Blocks), seen: cid.NewSet()}
	search.add([]cid.Cid{root})
	visited := 0
	for ; len(search.frontier) > 0 && visited < maxSearchedBlocks && search.bytes < maxSearchedBytes; visited++ {
		block := search.take()
		if err := search.visit(ctx, block); err != nil {
			step.end(Fail, "", "this node cannot serve all of the DAG")
			return nil, err
		}
		// The root comes first, and is checked anyway.
		if visited > 0 && len(sample) < sampleSize {
			sample = append(sample, block)
		} else if i := rand.IntN(max(visited, 1)); i < len(sample) {
			sample[i] = block
		}
	}
	if count := humanize.Comma(int64(visited)); len(search.frontier) == 0 {
		step.end(OK, "", "the whole DAG is stored (blocks: %s)", count)
	} else {
		step.end(OK, "", "%s blocks from all over the DAG are stored", count)
		r.unproven("The DAG was too large to search whole. `ipfs provide wait -r` reads all of it.")
	}
	return sample, nil
}

type dagSearch struct {
	*run
	links    walker.LinksFetcher
	seen     *cid.Set
	frontier []cid.Cid
	bytes    int
}

func (s *dagSearch) add(blocks []cid.Cid) {
	for _, block := range blocks {
		// This bounds memory, and is more than a search can visit.
		if s.seen.Len() < 10*maxSearchedBlocks && s.seen.Visit(block) {
			s.frontier = append(s.frontier, block)
		}
	}
}

func (s *dagSearch) take() cid.Cid {
	i, last := rand.IntN(len(s.frontier)), len(s.frontier)-1
	block := s.frontier[i]
	s.frontier[i], s.frontier = s.frontier[last], s.frontier[:last]
	return block
}

func (s *dagSearch) visit(ctx context.Context, block cid.Cid) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if !isIdentity(block) {
		size, err := s.readable(ctx, block)
		if err != nil {
			return err
		}
		s.bytes += size
	}
	if block.Type() == cid.Raw {
		return nil
	}
	// The block is sound, so an error means a codec that this node cannot decode.
	links, _ := s.links(ctx, block)
	s.add(links)
	return nil
}

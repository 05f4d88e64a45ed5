package check

import (
	"context"
	"errors"
	"fmt"

	"github.com/dustin/go-humanize"
	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multiaddr"

	"herald/plugin/internal/stranger"
)

// checkFetch asks for the first block, and then for the others.
func (r *run) checkFetch(ctx context.Context, ways []multiaddr.Multiaddr, blocks []cid.Cid) error {
	step := r.begin("fetch")
	// Such a node ignores a request, so asking would only run into the timeout.
	if !r.ServesBitswap {
		step.end(Fail, "", "the node's Bitswap server is off")
		return &Problem{
			Kind: "bitswap-off", Setting: "Bitswap.ServerEnabled", Cause: "the node was started with Bitswap.ServerEnabled false, so it hands out no blocks",
			Mend: "Run `ipfs config --json Bitswap.ServerEnabled true` and restart the daemon.",
		}
	}
	visitor, err := r.connectAny(ctx, ways)
	if errors.Is(err, stranger.ErrFiltered) {
		step.end(Skip, "", "Swarm.AddrFilters forbids every address that answers from here")
		r.unproven("No block was fetched, though the Bitswap server is on.")
		return nil
	}
	if err != nil {
		step.end(Fail, "", "%s", briefly(err))
		return whyUnfetched(blocks[0], err)
	}
	defer func() { _ = visitor.Close() }()
	for i, block := range blocks {
		bounded, cancel := context.WithTimeout(ctx, fetchTimeout)
		size, err := visitor.Fetch(bounded, r.ID, block)
		cancel()
		if err != nil {
			step.end(Fail, "", "%s", briefly(err))
			return whyUnfetched(block, err)
		}
		if i == 0 {
			step.end(OK, "", "Bitswap handed over the block (%s)", humanize.Bytes(uint64(size)))
			step = r.begin("fetch")
		}
	}
	if below := len(blocks) - 1; below > 0 {
		step.end(OK, "", "Bitswap handed over %d of %d blocks below the root", below, below)
	}
	return nil
}

// connectAny fails with ErrFiltered only if the filters forbid all addresses.
func (r *run) connectAny(ctx context.Context, addrs []multiaddr.Multiaddr) (*stranger.Stranger, error) {
	failure := stranger.ErrFiltered
	for _, addr := range addrs[:min(len(addrs), maxAddrs)] {
		visitor, err := r.connect(ctx, addr)
		if err == nil {
			return visitor, nil
		}
		if !errors.Is(err, stranger.ErrFiltered) {
			failure = err
		}
	}
	return nil, failure
}

func whyUnfetched(block cid.Cid, err error) *Problem {
	if errors.Is(err, stranger.ErrNoBitswap) {
		return &Problem{
			Kind: "bitswap-off", Setting: "Bitswap.Libp2pEnabled", Cause: "the node does not speak Bitswap over libp2p",
			Mend: "Run `ipfs config --json Bitswap.Libp2pEnabled true` and restart the daemon.",
		}
	}
	return &Problem{
		Kind: "not-served", Cause: fmt.Sprintf("Bitswap did not hand over block %s: %s", block, briefly(err)),
		Mend: "The node may be overloaded: see `ipfs bitswap stat` and `ipfs swarm resources`.",
	}
}

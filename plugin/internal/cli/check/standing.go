package check

import (
	"cmp"
	"context"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/kubo/core"
	"github.com/multiformats/go-multihash"

	"herald/plugin/internal/check"
	"herald/plugin/internal/fxgraph"
	"herald/provider"
)

func stored(ctx context.Context, n *core.IpfsNode, block cid.Cid) error {
	if has, err := n.Blockstore.Has(ctx, block); err != nil || has {
		return err
	}
	return check.ErrNotStored
}

func standings(ctx context.Context, n *core.IpfsNode, _ []check.Router, block cid.Cid) (map[string]check.Standing, error) {
	all := map[string]check.Standing{}
	herald, running := fxgraph.Running(n)
	if !running {
		return all, nil
	}
	statuses, err := herald.Status(ctx, []multihash.Multihash{block.Hash()})
	if err != nil {
		return nil, err
	}
	troubles := map[string]string{}
	for _, report := range herald.Reports() {
		troubles[report.Name] = cmp.Or(report.Problem, report.Upkeep)
	}
	for _, status := range statuses[0] {
		standing := check.Standing{State: status.State, Strategy: "Provide.Strategy"}
		if status.State != provider.StateNotCovered {
			standing.Trouble = troubles[status.Destination]
		}
		all[status.Destination] = standing
	}
	return all, nil
}

package check

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/kubo/core"

	"herald/plugin/internal/check"
	"herald/plugin/internal/cli/middleware"
	"herald/plugin/internal/cli/provide"
	"herald/plugin/internal/fxgraph"
	"herald/plugin/internal/strategy"
	"herald/provider"
)

// storedFor names the file behind an `add --nocopy` only to a caller who may list those.
func storedFor(c middleware.Call) func(context.Context, cid.Cid) error {
	content := fxgraph.Content(c.Node)
	return func(ctx context.Context, block cid.Cid) error {
		err := content.Stored(ctx, block.Hash())
		if _, namesFile := errors.AsType[strategy.FileError](err); namesFile && middleware.Require(c.Req, c.Env, "filestore ls") != nil {
			return provider.ErrNotStored
		}
		return err
	}
}

func standings(ctx context.Context, c middleware.Call, destinations []check.Router, block cid.Cid) (map[string]check.Standing, error) {
	herald, running := fxgraph.Running(c.Node)
	if !running {
		return legacyStandings(ctx, c.Node, destinations, block)
	}
	statuses, err := provide.StatusOf(c, herald, block.Hash())
	if err != nil {
		return nil, err
	}
	troubles := map[string]string{}
	for _, report := range herald.Reports() {
		troubles[report.Name] = cmp.Or(report.Problem, report.Upkeep)
	}
	all := map[string]check.Standing{}
	for _, status := range statuses {
		standing := check.Standing{State: status.State, Trouble: cmp.Or(status.Cause, troubles[status.Destination])}
		if status.State == provider.StateNotCovered {
			standing.LeftOut = whyLeftOut(c.Node, herald, status.Destination, block)
		}
		all[status.Destination] = standing
	}
	return all, nil
}

func legacyStandings(ctx context.Context, n *core.IpfsNode, destinations []check.Router, block cid.Cid) (map[string]check.Standing, error) {
	covered, err := fxgraph.Content(n).Covers(ctx, n.ProvidingStrategy, block.Hash())
	if err != nil || covered {
		return nil, err
	}
	all := map[string]check.Standing{}
	for _, d := range destinations {
		all[d.Name] = check.Standing{LeftOut: leftOutBy("Provide.Strategy")}
	}
	return all, nil
}

func whyLeftOut(n *core.IpfsNode, herald *fxgraph.Provider, destination string, block cid.Cid) *check.Problem {
	if err := provider.ValidateKey(block.Hash()); err != nil {
		return &check.Problem{Kind: "not-covered", Cause: fmt.Sprintf("the CID cannot be announced: %v", err), Mend: "Add the content again with the default hash."}
	}
	if herald.Settings.Provider.Interval == 0 {
		return &check.Problem{
			Kind: "not-covered", Setting: "Provide.DHT.Interval", Cause: "Provide.DHT.Interval is 0, so content is announced only when it is added",
			Mend: "Unset Provide.DHT.Interval and restart the daemon. `ipfs provide once CID` announces it one time.",
		}
	}
	if tree, custom := fxgraph.Tree(n); custom {
		for _, d := range tree.Destinations() {
			if d.Name == destination && d.Strategy != "" {
				return leftOutBy("Routing.Routers." + destination + ".Parameters.Strategy")
			}
		}
	}
	return leftOutBy("Provide.Strategy")
}

func leftOutBy(setting string) *check.Problem {
	return &check.Problem{
		Kind: "not-covered", Setting: setting, Cause: setting + " does not cover the block, so it is not announced",
		Mend: fmt.Sprintf("Pin it or copy it into MFS, as the strategy asks, or widen %s and restart the daemon. `ipfs provide once CID` announces it one time.", setting),
	}
}

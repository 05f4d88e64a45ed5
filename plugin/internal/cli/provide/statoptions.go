package provide

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	cmds "github.com/ipfs/go-ipfs-cmds"

	"herald/configschema"
	"herald/plugin/internal/cli/format"
	"herald/plugin/internal/fxgraph"
	"herald/plugin/internal/online"
	"herald/provider"
)

const (
	lanOption    = "lan"
	routerOption = "router"
	mapOption    = "map"
)

// sectionOptions are stock's ways to choose what the text shows.
var sectionOptions = []string{"all", "compact", "connectivity", "network", "schedule", "timings", "workers", "operations", "queues"}

// DeclareStatOptions adds --router and --map.
func DeclareStatOptions(command *cmds.Command) {
	command.Options = append(slices.Clone(command.Options),
		cmds.StringOption(routerOption, "Show stats for this destination: wan, lan, dht, or a name in Routing.Routers"),
		cmds.BoolOption(mapOption, "Draw the keyspace: how fresh each region is, and where the sweep is"),
	)
}

// refuseStatOptions keeps stock's command from ignoring the options added to it.
func refuseStatOptions(stock cmds.Function) cmds.Function {
	return func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		router, _ := req.Options[routerOption].(string)
		if drawn, _ := req.Options[mapOption].(bool); drawn || router != "" {
			return needsHerald(req, res, env)
		}
		return stock(req, res, env)
	}
}

// chooseReport returns the destination that the options name, or else the first
// mandatory one: on a node with only LAN peers, the WAN's queue never empties.
func (c call) chooseReport(reports []provider.Report) (provider.Report, error) {
	name, _ := c.Req.Options[routerOption].(string)
	lan, _ := c.Req.Options[lanOption].(bool)
	if lan && name != "" {
		return provider.Report{}, errors.New("give --lan or --router, not both")
	}
	if lan {
		name = online.LAN
	}
	tree, custom := fxgraph.Tree(c.Node)
	if name == "" || name == online.DHT && !custom {
		return reports[max(0, slices.IndexFunc(reports, func(r provider.Report) bool {
			// A node that has had no peers at all shows the WAN, as stock does.
			return r.Mandatory && (custom || r.Stats.Connectivity.Status == "online" || r.Stats.Operations.Past.KeysProvided > 0)
		}))], nil
	}
	if custom {
		name = online.TreeDHT(tree, tree.DHTs(configschema.Provide), name)
	}
	var names []string
	for _, report := range reports {
		if report.Name == name {
			return report, nil
		}
		names = append(names, report.Name)
	}
	if lan {
		return provider.Report{}, errors.New("LAN stats only available for Sweep provider with Dual DHT")
	}
	return provider.Report{}, fmt.Errorf("no destination is named %q; this node announces to: %s", name, strings.Join(names, ", "))
}

// write puts the additions after stock's text, which the map replaces unless a
// section was asked for.
func (o *provideStats) write(req *cmds.Request, w io.Writer, writeStock func(provideStats) error) error {
	sections := slices.ContainsFunc(sectionOptions, func(name string) bool {
		chosen, _ := req.Options[name].(bool)
		return chosen
	})
	// Stock's encoder shows one of the two, and takes no options with Legacy.
	all, _ := req.Options["all"].(bool)
	if o.Legacy != nil && o.Sweep != nil && (all || !sections && o.Map == nil) {
		if err := writeStock(provideStats{Legacy: o.Legacy}); err != nil {
			return err
		}
	}
	if o.Map == nil || sections {
		if err := writeStock(o.withoutLegacy()); err != nil {
			return err
		}
	}
	if named, _ := req.Options[routerOption].(string); named == "" && o.Router != "" && o.Map == nil && !sections {
		fmt.Fprintln(w, "Destination:", format.Printable(o.Router))
	}
	if o.Map != nil {
		if sections {
			fmt.Fprintln(w)
		}
		if err := o.Map.write(w, o.Router); err != nil {
			return err
		}
	}
	return writeProblems(w, o.Problems)
}

package provide

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	cmds "github.com/ipfs/go-ipfs-cmds"

	"herald/configschema"
	"herald/plugin/internal/cli/middleware"
	"herald/plugin/internal/fxgraph"
	"herald/plugin/internal/online"
	"herald/provider"
	"herald/routers"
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
		cmds.StringOption(routerOption, "Show stats for this destination: wan, lan, or a name in Routing.Routers"),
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

func chooseReport(req *cmds.Request, reports []provider.Report) (provider.Report, error) {
	var names []string
	for _, report := range reports {
		names = append(names, report.Name)
	}
	name, _ := req.Options[routerOption].(string)
	lan, _ := req.Options[lanOption].(bool)
	switch {
	case lan && name != "":
		return provider.Report{}, errors.New("give --lan or --router, not both")
	case lan && !slices.Contains(names, online.LAN):
		return provider.Report{}, errors.New("LAN stats only available for Sweep provider with Dual DHT")
	case lan:
		name = online.LAN
	case name == "":
		return reports[0], nil
	}
	if i := slices.Index(names, name); i >= 0 {
		return reports[i], nil
	}
	return provider.Report{}, fmt.Errorf("no destination is named %q; this node announces to: %s", name, strings.Join(names, ", "))
}

// write puts the additions after stock's text, which the map replaces unless a
// section was asked for.
func (o *provideStats) write(req *cmds.Request, w io.Writer, writeStock func() error) error {
	sections := slices.ContainsFunc(sectionOptions, func(name string) bool {
		chosen, _ := req.Options[name].(bool)
		return chosen
	})
	if o.Map == nil || sections {
		if err := writeStock(); err != nil {
			return err
		}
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

// StatFirstLAN reads `provide stat --lan` as naming the first LAN DHT.
func StatFirstLAN(c middleware.Call, tree *routers.Tree) error {
	dhts := tree.DHTs(configschema.Provide)
	i := slices.IndexFunc(dhts, func(d routers.DHT) bool { return !d.Public })
	_, sweeping := fxgraph.Running(c.Node)
	_, named := c.Req.Options[routerOption]
	if lan, _ := c.Req.Options[lanOption].(bool); lan && sweeping && !named && i >= 0 {
		req := *c.Req
		req.Options = maps.Clone(req.Options)
		req.Options[lanOption], req.Options[routerOption] = false, dhts[i].Name
		c.Req = &req
	}
	return c.Next()
}

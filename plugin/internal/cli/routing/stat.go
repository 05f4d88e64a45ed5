package routing

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	cmds "github.com/ipfs/go-ipfs-cmds"
	kubocommands "github.com/ipfs/kubo/core/commands"
	"github.com/ipfs/kubo/core/commands/cmdenv"

	"herald/plugin/internal/cli/format"
	"herald/plugin/internal/fxgraph"
	"herald/plugin/internal/online"
	"herald/plugin/internal/stockcount"
	"herald/routers"
)

type routingStats struct {
	Routers []routers.Stat
	// Counters are a list, which unlike a map has an XML form.
	Counters []routerCounter
}

type routerCounter struct {
	Router, Name string
	Value        int64
}

// StatCommand is `routing stat`.
func StatCommand() *cmds.Command {
	return &cmds.Command{
		Status: cmds.Experimental,
		Helptext: cmds.HelpText{
			Tagline: "Show what each router has done since the daemon started.",
			ShortDescription: `
Lists, for each router and each method that reaches it: calls, errors (ignored
ones too), mean and longest time, cache hits, and whether a fallback group is
skipping it. The last errors follow, and then the figures that a router keeps
of its own. Finding nothing is not an error.

Unless Routing.Type is custom, the routers are "dht" and, by its host name,
each delegated router.

In JSON, times are in nanoseconds.
`,
		},
		Arguments: []cmds.Argument{cmds.StringArg("router", false, true, "The routers to show. Default: all.")},
		Run:       routingStat,
		Type:      routingStats{},
		Encoders:  cmds.EncoderMap{cmds.Text: cmds.MakeTypedEncoder(writeRoutingStats)},
	}
}

func routingStat(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
	node, err := cmdenv.GetNode(env)
	if err != nil {
		return err
	}
	if !node.IsOnline {
		return kubocommands.ErrNotOnline
	}
	var stats []routers.Stat
	var counters map[string]map[string]int64
	wanted := slices.Clone(req.Arguments)
	if tree, custom := fxgraph.Tree(node); custom {
		stats, counters = tree.Stats(), tree.Counters()
		for i, name := range wanted {
			wanted[i] = online.TreeDHT(tree, tree.DHTs(), name)
		}
	} else {
		stats = stockcount.Of(node.Routing)
		for i, name := range wanted {
			if name == online.WAN || name == online.LAN {
				wanted[i] = online.DHT
			}
		}
	}
	if len(stats) == 0 {
		return errors.New("this node has no routers, as under Routing.Type=none")
	}
	out := &routingStats{Routers: []routers.Stat{}, Counters: []routerCounter{}}
	var known []string
	for _, stat := range stats {
		first := !slices.Contains(known, stat.Router)
		if first {
			known = append(known, stat.Router)
		}
		if len(wanted) > 0 && !slices.Contains(wanted, stat.Router) {
			continue
		}
		out.Routers = append(out.Routers, stat)
		if own := counters[stat.Router]; first {
			for _, name := range slices.Sorted(maps.Keys(own)) {
				out.Counters = append(out.Counters, routerCounter{stat.Router, name, own[name]})
			}
		}
	}
	for _, name := range wanted {
		if !slices.Contains(known, name) {
			return cmds.Errorf(cmds.ErrClient, "no router in use is named %q; this node has: %s", name, strings.Join(known, ", "))
		}
	}
	return cmds.EmitOnce(res, out)
}

func writeRoutingStats(_ *cmds.Request, w io.Writer, stats *routingStats) error {
	var text, problems strings.Builder
	text.WriteString("ROUTER\tMETHOD\tCALLS\tERRORS\tMEAN\tMAX\tHITS\tSTATE\n")
	for _, s := range stats.Routers {
		mean, longest, hits, state := "-", "-", "-", "in use"
		if s.Calls > 0 {
			mean, longest = shortLatency(s.TotalTime/time.Duration(s.Calls)), shortLatency(s.MaxTime)
		}
		if s.Type == "cache" {
			hits = fmt.Sprint(s.CacheHits)
		}
		if s.Skipped {
			state = "skipped"
		}
		name := format.Printable(s.Router)
		fmt.Fprintf(&text, "%s\t%s\t%d\t%d\t%s\t%s\t%s\t%s\n", name, s.Method, s.Calls, s.Errors, mean, longest, hits, state)
		if s.LastError != "" && !strings.HasPrefix(s.LastError, `router "`) { // a group only repeats its routers
			fmt.Fprintf(&problems, "  %s %s, %s: %s\n", name, s.Method, s.LastErrorAt.Local().Format(time.DateTime), format.Printable(strings.ReplaceAll(s.LastError, "\n", "; ")))
		}
	}
	if problems.Len() > 0 {
		text.WriteString("\nLast errors:\n" + format.WrapFor(os.Stdout, problems.String()))
	}
	for i, counter := range stats.Counters {
		if i == 0 || counter.Router != stats.Counters[i-1].Router {
			fmt.Fprintf(&text, "\n%s:\n", format.Printable(counter.Router))
		}
		fmt.Fprintf(&text, "  %s\t%d\n", counter.Name, counter.Value)
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	if _, err := io.WriteString(table, text.String()); err != nil {
		return err
	}
	return table.Flush()
}

func shortLatency(d time.Duration) string {
	switch {
	case d < time.Millisecond:
		return "<1ms"
	case d < time.Second:
		return d.Round(time.Millisecond).String()
	}
	return d.Round(100 * time.Millisecond).String()
}

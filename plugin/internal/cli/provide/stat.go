package provide

import (
	"context"
	"io"
	"maps"
	"time"

	boxoprovider "github.com/ipfs/boxo/provider"
	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/libp2p/go-libp2p-kad-dht/provider/stats"

	"herald/internal/signal"
	"herald/plugin/internal/fxgraph"
	"herald/plugin/internal/kubocompat"
	"herald/provider"
)

// provideStats has the name (XML shows it) and fields of stock's unexported type.
type provideStats struct {
	Sweep  *stats.Stats
	Legacy *boxoprovider.ReproviderStats
	FullRT bool

	// Router is set unless the figures are those of the first destination, or of
	// --lan. Map is set on request, and Problems when there are any.
	Router   string       `json:",omitempty" xml:",omitempty"`
	Map      *keyspaceMap `json:",omitempty" xml:",omitempty"`
	Problems []problem    `json:",omitempty" xml:",omitempty"`
}

// Stat answers `provide stat` from Herald's provider, where that runs.
func Stat(next cmds.Function) cmds.Function { return withHerald(stat)(refuseStatOptions(next)) }

// ExtendStatReply keeps stock's text layout by passing its encoder its own type.
func ExtendStatReply(command *cmds.Command) {
	stockType, stockText := command.Type, command.Encoders[cmds.Text]

	command.Type = provideStats{}
	// The three commands that show these stats share one map.
	command.Encoders = maps.Clone(command.Encoders)
	command.Encoders[cmds.Text] = cmds.MakeEncoder(func(req *cmds.Request, w io.Writer, value any) error {
		out, ours := value.(*provideStats)
		if !ours {
			return stockText(req)(w).Encode(value)
		}
		return out.write(req, w, func(part provideStats) error {
			options := req
			if part.Sweep == nil && out.Sweep != nil {
				options = &cmds.Request{}
			}
			return stockText(options)(w).Encode(kubocompat.AsStockReply(stockType, part))
		})
	})
}

// Stat waits indexingPatience for the keys of earlier commands. Their indexing goes
// on for indexingLimit, so that polling does not keep undoing it.
const indexingPatience, indexingLimit = time.Second, time.Minute

// awaitIndexing keeps a script that polls the queue after an add from finding it
// empty. A stalled disk must not hold it up, since stat is what shows that.
func (c call) awaitIndexing() {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(c.Req.Context), indexingLimit)
	go func() {
		defer cancel()
		defer func() {
			if cause := recover(); cause != nil {
				kuboLog.Errorf("internal error in provide stat: %v", cause)
			}
		}()
		// Status waits for the journal. A failure of the store is shown among the problems.
		_, _ = c.provider.Status(ctx, nil)
	}()
	signal.Sleep(ctx, indexingPatience)
}

func stat(c call) error {
	c.awaitIndexing()
	reports := c.provider.Reports()
	shown, err := c.chooseReport(reports)
	if err != nil {
		return err
	}
	shown.Stats.Workers.MaxProvideConnsPerWorker = c.settings.ConnsPerWorker
	out := &provideStats{Sweep: &shown.Stats}
	named, _ := c.Req.Options[routerOption].(string)
	if lan, _ := c.Req.Options[lanOption].(bool); named != "" || !lan && shown.Name != reports[0].Name {
		out.Router = shown.Name
	}
	if tree, custom := fxgraph.Tree(c.Node); custom && len(tree.DHTs()) == 0 {
		out.Legacy = legacyFigures(shown)
	}
	out.Problems = append(problemsOf(reports, c.provider.Health(), out.Router), setAsideProblems(c.provider.SetAside())...)
	caller, err := kubocompat.CallerOf(c.Req, c.Env)
	if err != nil {
		return err
	}
	withholdContent(caller, out.Problems)
	if drawn, _ := c.Req.Options[mapOption].(bool); drawn {
		out.Router, out.Map = shown.Name, newKeyspaceMap(shown, time.Now())
	}
	return c.Res.Emit(out)
}

func (o provideStats) withoutLegacy() provideStats {
	if o.Sweep != nil {
		o.Legacy = nil
	}
	return o
}

// legacyFigures serves the scripts of nodes without a DHT, on which stock runs the
// legacy provider. Its one batch is here a whole cycle of regions.
func legacyFigures(report provider.Report) *boxoprovider.ReproviderStats {
	past, schedule := report.Stats.Operations.Past, report.Stats.Schedule
	figures := &boxoprovider.ReproviderStats{
		TotalReprovides:   uint64(past.KeysProvided),
		ReprovideInterval: report.Stats.Timing.ReprovidesInterval,
	}
	for _, region := range report.Regions {
		if region.LastSwept.After(figures.LastRun) {
			figures.LastRun = region.LastSwept
		}
	}
	if past.AvgKeysPerReprovide > 0 {
		figures.LastReprovideBatchSize = uint64(schedule.Keys)
		figures.AvgReprovideDuration = time.Duration(float64(past.RegionReprovideDuration) / past.AvgKeysPerReprovide)
		figures.LastReprovideDuration = figures.AvgReprovideDuration * time.Duration(schedule.Keys)
	}
	return figures
}

package provide

import (
	"io"
	"maps"
	"time"

	boxoprovider "github.com/ipfs/boxo/provider"
	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/libp2p/go-libp2p-kad-dht/provider/stats"

	"herald/plugin/internal/kubocompat"
)

// provideStats has the name (XML shows it) and fields of stock's unexported type.
type provideStats struct {
	Sweep  *stats.Stats
	Legacy *boxoprovider.ReproviderStats
	FullRT bool

	// Router and Map are set on request, and Problems when there are any.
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
		return out.write(req, w, func() error { return stockText(req)(w).Encode(kubocompat.AsStockReply(stockType, *out)) })
	})
}

func stat(c call) error {
	reports := c.provider.Reports()
	shown, err := chooseReport(c.Req, reports)
	if err != nil {
		return err
	}
	shown.Stats.Workers.MaxProvideConnsPerWorker = c.settings.ConnsPerWorker
	out := &provideStats{Sweep: &shown.Stats}
	out.Router, _ = c.Req.Options[routerOption].(string)
	out.Problems = problemsOf(reports, c.provider.Health(), out.Router)
	if drawn, _ := c.Req.Options[mapOption].(bool); drawn {
		out.Router, out.Map = shown.Name, newKeyspaceMap(shown, time.Now())
	}
	return c.Res.Emit(out)
}

package commands

import (
	"errors"
	"io"
	"maps"
	"reflect"
	"slices"

	boxoprovider "github.com/ipfs/boxo/provider"
	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/libp2p/go-libp2p-kad-dht/provider/stats"

	"herald/plugin/internal/wiring"
	"herald/provider"
)

const lanOption = "lan"

// provideStats has the name (XML shows it) and fields of stock's unexported type.
type provideStats struct {
	Sweep  *stats.Stats
	Legacy *boxoprovider.ReproviderStats
	FullRT bool
}

// installStat keeps stock's text layout by passing its encoder its own type.
func installStat(command *cmds.Command) {
	stockType, stockText := reflect.TypeOf(command.Type), command.Encoders[cmds.Text]

	command.Run = withHerald(stat)(command.Run)
	command.Type = provideStats{}
	// The three commands that show these stats share one map.
	command.Encoders = maps.Clone(command.Encoders)
	command.Encoders[cmds.Text] = cmds.MakeEncoder(func(req *cmds.Request, w io.Writer, value any) error {
		if out, ours := value.(*provideStats); ours {
			value = out.as(stockType)
		}
		return stockText(req)(w).Encode(value)
	})
}

// as copies into a struct of the given type the fields that it has.
func (o *provideStats) as(stockType reflect.Type) any {
	stock := reflect.New(stockType).Elem()
	for i := range stockType.NumField() {
		stock.Field(i).Set(reflect.ValueOf(*o).FieldByName(stockType.Field(i).Name))
	}
	return stock.Interface()
}

func stat(c call) error {
	reports := c.provider.Reports()
	shown := 0
	if lan, _ := c.req.Options[lanOption].(bool); lan {
		shown = slices.IndexFunc(reports, func(r provider.Report) bool { return r.Name == wiring.LAN })
		if shown < 0 {
			return errors.New("LAN stats only available for Sweep provider with Dual DHT")
		}
	}
	sweep := reports[shown].Stats
	sweep.Workers.MaxProvideConnsPerWorker = c.settings.ConnsPerWorker
	return c.res.Emit(&provideStats{Sweep: &sweep})
}

// Package plugin puts Herald into Kubo. Load Plugins in the preloader given to
// kubo.BuildEnv; nothing else is needed.
package plugin

import (
	"fmt"
	"os"

	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/plugin"
	"go.uber.org/fx"

	"herald/internal/version"
	"herald/plugin/internal/cli"
	"herald/plugin/internal/fxgraph"
	"herald/plugin/internal/kubocompat"
	"herald/plugin/internal/metrics"
	"herald/plugin/internal/routingconfig"
	"herald/plugin/internal/settings"
)

// Plugins is the list that Kubo's plugin loader takes.
var Plugins = []plugin.Plugin{newHerald()}

type herald struct{}

var (
	_ plugin.PluginFx             = (*herald)(nil)
	_ plugin.PluginDaemonInternal = (*herald)(nil)
)

// newHerald runs before main, which is a plugin's only chance to extend the
// command line: Kubo parses it, and prints help, before it loads any plugin.
func newHerald() *herald {
	if !disabledFor(os.Args) {
		cli.Declare()
	}
	return &herald{}
}

func (*herald) Name() string    { return settings.PluginName }
func (*herald) Version() string { return version.Herald }

// Init runs before every command, on the client and in the daemon. It checks no
// setting: an error here would block the `ipfs config` that could mend it.
func (*herald) Init(*plugin.Environment) error {
	cli.Activate()
	return nil
}

// Start runs in the daemon, once its node is up.
func (*herald) Start(node *core.IpfsNode) error {
	fmt.Println("Herald version:", version.Herald)
	return kubocompat.WatchDaemon(node)
}

// Options runs for every node, offline ones included.
func (*herald) Options(info core.FXNodeInfo) ([]fx.Option, error) {
	options, err := fxgraph.Options(info.FXOptions)
	return append(options, kubocompat.CauseFirst(), routingconfig.Option(), metrics.Option()), err
}

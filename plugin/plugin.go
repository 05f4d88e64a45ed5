// Package plugin puts Herald into Kubo. Preload Plugins into any Kubo v0.43.1
// binary; nothing else is needed.
package plugin

import (
	"github.com/ipfs/kubo/plugin"
)

// Plugins is the list that Kubo's plugin loader takes.
var Plugins = []plugin.Plugin{&herald{}}

type herald struct{}

func (*herald) Name() string                   { return "herald" }
func (*herald) Version() string                { return "0.1.0" }
func (*herald) Init(*plugin.Environment) error { return nil }

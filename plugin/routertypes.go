package plugin

import (
	"sync"

	"github.com/ipfs/kubo/plugin"

	"herald/plugin/internal/routertypes"
	"herald/routers"
)

// RouterTypes returns a Kubo plugin that adds router types to Herald's. Load it
// beside Plugins, in any order.
func RouterTypes(name, version string, types ...routers.Type) plugin.Plugin {
	return &typesPlugin{name, version, sync.OnceValue(func() error { return routertypes.Registry().Add(types...) })}
}

type typesPlugin struct {
	name, version string
	add           func() error
}

func (p *typesPlugin) Name() string                   { return p.name }
func (p *typesPlugin) Version() string                { return p.version }
func (p *typesPlugin) Init(*plugin.Environment) error { return p.add() }

package commands

import (
	cmds "github.com/ipfs/go-ipfs-cmds"
	logging "github.com/ipfs/go-log/v2"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/core/commands/cmdenv"

	"herald/plugin/internal/settings"
	"herald/plugin/internal/wiring"
	"herald/provider"
)

var log = logging.Logger("herald")

// call is one run of a command on a node where Herald provides.
type call struct {
	req      *cmds.Request
	res      cmds.ResponseEmitter
	env      cmds.Environment
	node     *core.IpfsNode
	provider *provider.Provider
	settings settings.Settings
	running  *wiring.Commands
	next     cmds.Function
}

// proceed runs the command that was wrapped.
func (c call) proceed() error { return c.next(c.req, c.res, c.env) }

// withHerald runs handle in place of a command where Herald provides. On any
// other node (offline, legacy provider, providing off) the command stays stock.
func withHerald(handle func(call) error) func(cmds.Function) cmds.Function {
	return func(next cmds.Function) cmds.Function {
		return func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
			node, err := cmdenv.GetNode(env)
			if err != nil {
				return err
			}
			herald, running := wiring.Running(node)
			if !running {
				return next(req, res, env)
			}
			return handle(call{req: req, res: res, env: env, node: node, provider: herald.Provider, settings: herald.Settings, running: herald.Commands, next: next})
		}
	}
}

// Package middleware has the means to run code around one of Kubo's commands.
package middleware

import (
	"fmt"
	"strings"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/cmd/ipfs/kubo"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/core/commands/cmdenv"

	"herald/plugin/internal/fxgraph"
	"herald/routers"
)

// Wrapper makes a command's Run from the one that it had.
type Wrapper func(next cmds.Function) cmds.Function

// Call is one run of a wrapped command on a node.
type Call struct {
	Req  *cmds.Request
	Res  cmds.ResponseEmitter
	Env  cmds.Environment
	Node *core.IpfsNode
	next cmds.Function
}

// OnNode runs handle in place of a command.
func OnNode(handle func(Call) error) Wrapper {
	return func(next cmds.Function) cmds.Function {
		return func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
			node, err := cmdenv.GetNode(env)
			if err != nil {
				return err
			}
			return handle(Call{Req: req, Res: res, Env: env, Node: node, next: next})
		}
	}
}

// OnTree runs handle in place of a command under Routing.Type=custom.
func OnTree(handle func(Call, *routers.Tree) error) Wrapper {
	return OnNode(func(c Call) error {
		if tree, custom := fxgraph.Tree(c.Node); custom {
			return handle(c, tree)
		}
		return c.Next()
	})
}

// Find returns the command at a path such as "provide stat". Paths are constants
// and Kubo's version is fixed, so a wrong one fails the first test that runs.
func Find(path string) *cmds.Command {
	command, err := kubo.Root.Get(strings.Fields(path))
	if err != nil {
		panic(fmt.Sprintf("herald: this Kubo has no command %q", path))
	}
	return command
}

// Package cli changes and extends Kubo's commands. table.go lists every change.
// They are made in two steps, because Kubo's CLI goes in this order:
//
//  1. parse the command line, and print help or a usage error
//  2. load plugins and call their Init
//  3. run the command, here or on the daemon; only now is the repo opened
//
// Declare comes before 1 and Activate in 2. The CLI and the RPC server share the
// same command values, so both see the changes.
package cli

import (
	"os"
	"slices"
	"strings"
	"sync"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/cmd/ipfs/kubo"
	corecommands "github.com/ipfs/kubo/core/commands"

	"herald/plugin/internal/cli/middleware"
	"herald/plugin/internal/kubocompat"
)

// Declare adds what the parser must know: subcommands, options and help. It must
// not change what an existing command does, since the program may never load
// the plugin.
func Declare() { declareOnce() }

// Activate changes what commands do: Run, Type and Encoders.
func Activate() { activateOnce() }

var declareOnce = sync.OnceFunc(func() {
	for _, a := range additions {
		last := strings.LastIndex(a.path, " ")
		middleware.Find(a.path[:last]).Subcommands[a.path[last+1:]] = a.command()
	}
	apply(declarations)
})

var activateOnce = sync.OnceFunc(func() {
	Declare()
	apply(replies)
	for _, w := range slices.Backward(wrappings()) {
		for _, path := range w.paths {
			command := middleware.Find(path)
			command.Run = w.wrap(command.Run)
		}
	}
	kubocompat.NoteCallers()
	for _, a := range additions {
		walk(a.path, middleware.Find(a.path), func(_ string, command *cmds.Command) {
			if command.Run != nil {
				command.Run = a.right.Guard(a.path, command.Run)
				needsHeraldDaemon(command)
			}
		})
	}
})

func apply(changes []change) {
	for _, c := range changes {
		for _, path := range c.paths {
			c.apply(middleware.Find(path))
		}
	}
}

// repoCommands returns one path of each command that may open the repo, but for
// the daemon.
func repoCommands() (paths []string) {
	seen := map[*cmds.Command]bool{middleware.Find("daemon"): true}
	walk("", kubo.Root, func(path string, command *cmds.Command) {
		noRepo, _ := corecommands.GetDoesNotUseRepo(command.Extra)
		if command.Run != nil && !noRepo && !seen[command] {
			paths, seen[command] = append(paths, path), true
		}
	})
	return paths
}

func walk(path string, command *cmds.Command, visit func(string, *cmds.Command)) {
	visit(path, command)
	for name, sub := range command.Subcommands {
		walk(strings.TrimSpace(path+" "+name), sub, visit)
	}
}

// runInClient suits commands that work on the config file alone, since the daemon
// may be stock Kubo or hung. With --api they go to that node; Kubo would ignore
// the option for such a command.
func runInClient(command *cmds.Command) {
	remote := slices.ContainsFunc(os.Args, func(arg string) bool {
		name, _, _ := strings.Cut(arg, "=")
		return name == "--"+corecommands.ApiOption
	})
	command.Extra = corecommands.CreateCmdExtras(corecommands.SetDoesNotUseRepo(!remote))
}

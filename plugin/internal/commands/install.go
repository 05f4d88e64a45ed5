// Package commands changes and extends Kubo's commands. Every change is listed
// in this file, in one of two steps, because Kubo's CLI goes in this order:
//
//  1. parse the command line, and print help or a usage error
//  2. load plugins and call their Init
//  3. run the command, here or on the daemon; only now is the repo opened
//
// Declare comes before 1 and Activate in 2. The CLI and the RPC server share the
// same command values, so both see the changes.
package commands

import (
	"fmt"
	"strings"
	"sync"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/cmd/ipfs/kubo"
)

// Declare adds what the parser must know: subcommands, options and help. It must
// not change what an existing command does, since the program may never load
// the plugin.
func Declare() { declareOnce() }

// Activate changes what commands do: Run, Type and Encoders. A check that must
// precede Kubo's decoding of the config goes here too, around "daemon" or "config".
func Activate() { activateOnce() }

var declareOnce = sync.OnceFunc(func() {
	describeReprovide(find("routing reprovide"))
	describeClear(find("provide clear"))
	find("routing").Subcommands["stat"] = newRoutingStatCommand()
	find("name").Subcommands["stat"] = nameStatCommand()
	declareConfigCommands(find("routing"))
	find("provide").Subcommands["wait"] = newWaitCommand()
	find("provide").Subcommands["status"] = newStatusCommand()
	for _, path := range statCommands {
		declareStatOptions(find(path))
	}
})

var activateOnce = sync.OnceFunc(func() {
	Declare()

	for _, path := range statCommands {
		installStat(find(path))
	}
	installVersion(find("version"))
	around(withHerald(reprovide), "routing reprovide")
	around(withHerald(announceRoots), "routing provide")
	around(withHerald(fastProvide), "add", "dag import", "pin add", "pin update")
	around(withHerald(pinsFirst), "block put", "dag put")

	around(withTree(failWithRouters), "routing findprovs", "routing findpeer", "routing get", "name resolve", "name get")
	around(withTree(rootsThroughTree), "routing provide", "add", "dag import", "pin add", "pin update")
	around(withTree(provideWithoutPeers), "routing provide", "provide once")
	around(withTree(refuseIfSwitchedOff), "routing provide", "routing reprovide", "provide once", "provide wait", "provide status")
	around(withTree(refuseIfSwitchedOff), statCommands...)
	around(withTree(statFirstLAN), statCommands...)
	around(withTree(statDHTs), "stats dht")
	around(withTree(queryDHT), "dht query")
	around(withTree(checkVersion), "version check")

	// Last, so that they enclose all of the above.
	around(withHerald(syncOrFail), storingCommands...)
	around(withHerald(endWithNode), storingCommands...)
	around(withHerald(syncOrLog), fetchingCommands...)
	guardConfig()
	around(despiteStalledClients, "daemon")
})

// find returns the command at a path such as "provide stat". Paths are constants
// and Kubo's version is fixed, so a wrong one fails the first test that runs.
func find(path string) *cmds.Command {
	command, err := kubo.Root.Get(strings.Fields(path))
	if err != nil {
		panic(fmt.Sprintf("herald: this Kubo has no command %q", path))
	}
	return command
}

// around replaces each command's Run by a function of it.
func around(wrap func(next cmds.Function) cmds.Function, paths ...string) {
	for _, path := range paths {
		command := find(path)
		command.Run = wrap(command.Run)
	}
}

package cli

import (
	cmds "github.com/ipfs/go-ipfs-cmds"

	"herald/plugin/internal/cli/check"
	"herald/plugin/internal/cli/config"
	"herald/plugin/internal/cli/middleware"
	"herald/plugin/internal/cli/name"
	"herald/plugin/internal/cli/provide"
	"herald/plugin/internal/cli/routing"
	"herald/plugin/internal/kubocompat"
)

// addition is a command that stock Kubo does not have.
type addition struct {
	path    string
	command func() *cmds.Command
	// right holds for its subcommands too.
	right middleware.Right
}

var additions = []addition{
	{"provide wait", provide.WaitCommand, middleware.Like("provide once")},
	{"provide status", provide.StatusCommand, middleware.Like("provide once")},
	{"provide check", check.Command, middleware.ReadsConfig},
	{"name stat", name.StatCommand, middleware.Like("name publish")},
	{"name follow", name.FollowCommand, middleware.Like("name publish")},
	{"routing stat", routing.StatCommand, middleware.Like("routing findprovs")},
	{"routing relist", routing.RelistCommand, middleware.Like("routing reprovide")},
	{"routing check", routing.CheckCommand, middleware.ReadsConfig},
	{"routing tree", routing.TreeCommand, middleware.ReadsConfig},
	{"routing schema", routing.SchemaCommand, middleware.Like("routing findprovs")},
	{"routing migrate", routing.MigrateCommand, middleware.WritesConfig},
}

// wrapping puts code around the Run of some commands.
type wrapping struct {
	wrap  middleware.Wrapper
	paths []string
}

// wrappings is the one table of what wraps which command. A request whose caller
// has the right of its addition passes the rows that name its command from top to
// bottom, and then reaches the command's own code.
func wrappings() []wrapping {
	return []wrapping{
		// The daemon and the config file.
		{kubocompat.DespiteStalledClients, on("daemon")},
		{config.GuardDaemon, on("daemon")},
		{config.WithoutSecrets, on("config show", "config profile apply")},
		{config.WithoutExpansionPanic, on("config show")},
		{config.DespiteRouting, repoCommands()},
		{config.InitWithRouters, on("init")},
		{config.CheckAfterEdit, on("config edit")},
		{config.Replace, on("config replace")},
		{config.GetOrSet, on("config")},
		{config.ApplyProfileRouters, on("config profile apply")},
		{config.KeepRouting, rewritingCommands},

		{provide.KeepPinProgress, on("pin add")},

		// Keys that any row below has queued are saved before the reply ends.
		{provide.SyncOrLog, fetchingCommands},
		{provide.EndWithNode, storingCommands},
		{provide.SyncOrFail, storingCommands},
		{provide.QueueChanges, storingCommands},

		// Herald's look-ups.
		{middleware.OnNode(name.Supersede), on("name publish")},
		{middleware.OnNode(routing.ReadBeforePublishing), on("name publish")},
		{middleware.OnNode(routing.QueryBuiltinDHT), on("dht query")},

		// Routing.Type=custom.
		{middleware.OnTree(routing.CheckVersion), on("version check")},
		{middleware.OnTree(routing.QueryDHT), on("dht query")},
		{middleware.OnTree(routing.StatDHTs), on("stats dht")},
		{middleware.OnTree(routing.RefuseIfSwitchedOff), statCommands},
		{middleware.OnTree(routing.RefuseIfSwitchedOff), on("routing provide", "routing reprovide", "provide once", "provide wait", "provide status")},
		{middleware.OnTree(routing.ProvideWithoutPeers), on("routing provide", "provide once")},
		{middleware.OnTree(routing.RootsThroughTree), on("routing provide", "add", "dag import", "pin add", "pin update")},
		{middleware.OnTree(routing.FailWithRouters), on("routing findprovs", "routing findpeer", "routing get", "name resolve", "name get")},
		{middleware.OnTree(name.WarnOfRouters), namingCommands},

		// Herald's provider.
		{provide.PinsFirst, on("block put", "dag put")},
		{provide.FastProvide, on("add", "dag import", "pin add", "pin update")},
		{provide.AnnounceRoots, on("routing provide")},
		{provide.RefuseRouter, on("provide once")},
		{provide.ProvideOnce, on("provide once")},
		{provide.NoteRemovals, on("filestore verify", "repo verify")},
		{provide.Reprovide, on("routing reprovide")},
		{provide.Stat, statCommands},

		{routing.TakeDHTAsWAN, on("stats dht")},
		{addHeraldVersion, on("version")},
		{keepHerald, on("update install", "update revert")},
	}
}

// change alters something of some commands other than their Run.
type change struct {
	apply func(*cmds.Command)
	paths []string
}

// declarations change options and help, before the command line is parsed.
var declarations = []change{
	{config.DeclareProfiles, on("config profile")},
	{provide.DescribeReprovide, on("routing reprovide")},
	{provide.DescribeClear, on("provide clear")},
	{provide.DeclareOnceOptions, on("provide once")},
	{provide.DeclareStatOptions, statCommands},
	{declareReplaceOption, on("update install", "update revert")},
	{runInClient, on("routing check", "routing tree", "routing schema", "routing migrate")},
}

// replies change what commands send, and how the client shows it.
var replies = []change{
	{provide.ExtendStatReply, statCommands},
	{optionsNeedHeraldDaemon("map", "router"), statCommands},
	{optionsNeedHeraldDaemon("router"), on("provide once")},
	{name.ShowWarnings, namingCommands},
	{routing.ListProvidersOnce, on("routing findprovs")},
	{extendVersionReply, on("version")},
	{config.ReportProblems, on("config")},
	{config.ReportReplaceProblems, on("config replace")},
}

func on(paths ...string) []string { return paths }

// storingCommands queue keys as part of their purpose.
var storingCommands = []string{
	"add", "block put", "dag put", "dag import", "pin add", "pin update",
	"files write", "files cp", "files mv", "files rm", "files mkdir", "files flush",
	"files chcid", "files chmod", "files touch",
	"object patch add-link", "object patch rm-link",
	"provide once", "routing provide",
}

// fetchingCommands queue the keys of blocks that they happen to fetch.
var fetchingCommands = []string{
	"cat", "get", "ls", "refs", "resolve", "block get", "block stat",
	"dag get", "dag export", "dag stat", "dag resolve", "object diff",
	"files read", "files ls", "files stat",
}

// rewritingCommands write the config file, and can run with no daemon.
var rewritingCommands = []string{
	"config profile apply", "bootstrap add", "bootstrap rm", "bootstrap rm all",
	"pin remote service add", "pin remote service rm", "key rotate",
}

var namingCommands = []string{"name publish", "name put", "name resolve"}

var statCommands = []string{"provide stat", "stats provide", "stats reprovide"}

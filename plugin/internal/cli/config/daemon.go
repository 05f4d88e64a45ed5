package config

import (
	"fmt"
	"maps"
	"os"
	"sync/atomic"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core/commands/cmdenv"
	"github.com/ipfs/kubo/repo/fsrepo"

	"herald/configschema"
	"herald/internal/configfile"
	"herald/plugin/internal/cli/format"
	"herald/plugin/internal/cli/middleware"
	"herald/plugin/internal/kubocompat"
	"herald/plugin/internal/routingconfig"
)

// inDaemon tells that this process is the daemon, whose repo is open already.
var inDaemon atomic.Bool

// GuardDaemon refuses a bad config before Kubo decodes it, which can
// panic, and before Kubo fetches AutoConf, which opens a socket.
func GuardDaemon(next cmds.Function) cmds.Function {
	return func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		inDaemon.Store(true)
		root, err := cmdenv.GetConfigRoot(env)
		if err != nil {
			return err
		}
		if err := initForDaemon(req, res, env, root); err != nil {
			return err
		}
		if !fsrepo.IsInitialized(root) {
			return next(req, res, env)
		}

		override, _ := req.Options["routing"].(string)
		offline, _ := req.Options["offline"].(bool)
		plan, problems, err := routingconfig.CheckForDaemon(root, override, offline)
		if err != nil {
			return err
		}
		if problems.Err() != nil {
			return refusal(problems)
		}
		for _, p := range problems {
			fmt.Fprintln(os.Stderr, format.WrapFor(os.Stderr, p.String()))
		}
		req.Options["routing"] = plan.Type

		release, err := routingconfig.OpenForDaemon(root, plan)
		if err != nil {
			return err
		}
		defer func() { _ = release() }()
		return next(req, res, env)
	}
}

func refusal(problems configschema.Problems) error {
	if format.IsTerminal(os.Stderr) {
		return format.WrapError(problems.Err())
	}
	return problems.Err()
}

// initForDaemon does `daemon --init` by way of `ipfs init`, so that there is a
// file to check, and one that has all of --init-config's routers.
func initForDaemon(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment, root string) error {
	if wanted, _ := req.Options["init"].(bool); !wanted || fsrepo.IsInitialized(root) {
		return nil
	}
	initReq := *req
	initReq.Options = maps.Clone(req.Options)
	initReq.Options["algorithm"], initReq.Options["empty-repo"] = "ed25519", false // as the daemon chooses
	initReq.Options["profile"] = req.Options["init-profile"]
	initReq.Files = nil
	if path, _ := req.Options["init-config"].(string); path != "" {
		text, err := configfile.Read(path)
		if err != nil {
			return err
		}
		// Now, since a second try would find the repo made and ignore the mended file.
		override, _ := req.Options["routing"].(string)
		if _, problems := routingconfig.Check(text, root, override); problems.Err() != nil {
			return refusal(problems)
		}
		initReq.Files = kubocompat.OneFile(text)
	}
	return middleware.Find("init").Run(&initReq, res, env)
}

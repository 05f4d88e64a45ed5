package cli

import (
	"errors"
	"io"
	"maps"
	"slices"

	cmds "github.com/ipfs/go-ipfs-cmds"
	ipfs "github.com/ipfs/kubo"
	corecommands "github.com/ipfs/kubo/core/commands"

	"herald/internal/version"
	"herald/plugin/internal/cli/format"
	"herald/plugin/internal/kubocompat"
)

// VersionInfo has the name of Kubo's type, which XML output shows.
type VersionInfo struct {
	ipfs.VersionInfo
	Herald string `json:",omitempty" xml:",omitempty"`
	// Daemon is set on the command line, if a daemon runs that is another program.
	Daemon string `json:",omitempty" xml:",omitempty"`
}

// addHeraldVersion adds Herald's version to `version --all`, and to nothing else.
func addHeraldVersion(next cmds.Function) cmds.Function {
	return func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		if all, _ := req.Options["all"].(bool); !all {
			return next(req, res, env)
		}
		info := &VersionInfo{VersionInfo: *ipfs.GetVersionInfo(), Herald: version.Herald}
		switch daemon, running := daemonVersion(req, env); {
		case !running:
		case daemon.Herald == "":
			info.Daemon = "not Herald, but Kubo " + daemon.Version
		case daemon.Herald != info.Herald:
			info.Daemon = "Herald " + daemon.Herald
		}
		return cmds.EmitOnce(res, info)
	}
}

func extendVersionReply(command *cmds.Command) {
	stockText := command.Encoders[cmds.Text]
	command.Type = VersionInfo{}
	command.Encoders = maps.Clone(command.Encoders)
	command.Encoders[cmds.Text] = cmds.MakeEncoder(func(req *cmds.Request, w io.Writer, value any) error {
		info, ours := value.(*VersionInfo)
		if !ours {
			return stockText(req)(w).Encode(value)
		}
		if err := stockText(req)(w).Encode(&info.VersionInfo); err != nil || info.Herald == "" {
			return err
		}
		text := "Herald version: " + info.Herald + "\n"
		if info.Daemon != "" {
			text += "The running daemon is " + format.Printable(info.Daemon) + "\n"
		}
		_, err := io.WriteString(w, text)
		return err
	})
}

// daemonVersion reports false if no daemon answers, or this is the daemon.
func daemonVersion(req *cmds.Request, env cmds.Environment) (info VersionInfo, running bool) {
	running = !kubocompat.IsRPC(req) && kubocompat.AskDaemon(req, env, "version?all=true", &info) == nil
	return info, running && info.Version != ""
}

// needsHeraldDaemon makes the client explain a daemon that lacks the command.
func needsHeraldDaemon(command *cmds.Command) {
	if inClient, _ := corecommands.GetDoesNotUseRepo(command.Extra); !inClient {
		refuseStockDaemon(command, func(*cmds.Request) bool { return true })
	}
}

// optionsNeedHeraldDaemon does so for added options, which stock would ignore.
func optionsNeedHeraldDaemon(names ...string) func(*cmds.Command) {
	return func(command *cmds.Command) {
		refuseStockDaemon(command, func(req *cmds.Request) bool {
			return slices.ContainsFunc(names, func(name string) bool { return req.Options[name] != nil })
		})
	}
}

var errStockDaemon = errors.New("the daemon is not Herald, and only Herald can do this.\n" +
	"Restart it from this binary, without Plugins.Plugins.herald.Disabled")

func refuseStockDaemon(command *cmds.Command, needsHerald func(*cmds.Request) bool) {
	next := command.PreRun
	command.PreRun = func(req *cmds.Request, env cmds.Environment) error {
		if needsHerald(req) {
			if daemon, running := daemonVersion(req, env); running && daemon.Herald == "" {
				return errStockDaemon
			}
		}
		if next == nil {
			return nil
		}
		return next(req, env)
	}
}

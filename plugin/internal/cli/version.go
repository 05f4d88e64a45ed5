package cli

import (
	"fmt"
	"io"
	"maps"

	cmds "github.com/ipfs/go-ipfs-cmds"
	ipfs "github.com/ipfs/kubo"

	"herald/internal/version"
)

// VersionInfo has the name of Kubo's type, which XML output shows.
type VersionInfo struct {
	ipfs.VersionInfo
	Herald string `json:",omitempty" xml:",omitempty"`
}

// addHeraldVersion adds Herald's version to `version --all`, and to nothing else.
func addHeraldVersion(next cmds.Function) cmds.Function {
	return func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		if all, _ := req.Options["all"].(bool); !all {
			return next(req, res, env)
		}
		return cmds.EmitOnce(res, &VersionInfo{VersionInfo: *ipfs.GetVersionInfo(), Herald: version.Herald})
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
		_, err := fmt.Fprintln(w, "Herald version:", info.Herald)
		return err
	})
}

package plugin

import (
	"context"
	"fmt"
	"slices"
	"strings"

	cmds "github.com/ipfs/go-ipfs-cmds"
	oldcmds "github.com/ipfs/kubo/commands"
	corecommands "github.com/ipfs/kubo/core/commands"
	"github.com/ipfs/kubo/repo/fsrepo"

	"herald/internal/jsondoc"
	"herald/plugin/internal/routingconfig"
)

// rescueCommands need only the path of the repo.
var rescueCommands = []string{"config edit", "routing check", "routing tree", "routing migrate", "routing schema"}

// WithConfigRescue may wrap the result of kubo.BuildEnv. Kubo loads no plugin,
// and runs no command, while the repo's config is not plain JSON. With this,
// the error names the line, and the commands that find and mend the fault run.
func WithConfigRescue(build func(context.Context, *cmds.Request) (cmds.Environment, error)) func(context.Context, *cmds.Request) (cmds.Environment, error) {
	return func(ctx context.Context, req *cmds.Request) (cmds.Environment, error) {
		env, err := build(ctx, req)
		if err == nil {
			return env, nil
		}
		root, _ := req.Options[corecommands.RepoDirOption].(string)
		if root == "" {
			root, _ = fsrepo.BestKnownPath()
		}
		text, readErr := routingconfig.ReadText(root)
		if _, flaws := jsondoc.Parse(text); readErr != nil || len(flaws) == 0 && jsondoc.IsPlainUTF8(text) {
			return nil, err
		}
		if slices.Contains(rescueCommands, strings.Join(req.Path, " ")) {
			return &oldcmds.Context{ConfigRoot: root, ReqLog: &oldcmds.ReqLog{}}, nil
		}
		if _, problems, _ := routingconfig.CheckRepo(root, ""); problems.Err() != nil {
			err = problems.Err()
		}
		return nil, fmt.Errorf("cannot read %s (`ipfs config edit` opens it): %w", routingconfig.File(root), err)
	}
}

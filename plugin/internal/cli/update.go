package cli

import (
	"errors"
	"slices"

	cmds "github.com/ipfs/go-ipfs-cmds"
)

const replaceOption = "replace-herald"

func declareReplaceOption(command *cmds.Command) {
	command.Options = append(slices.Clone(command.Options), cmds.BoolOption(replaceOption, "Go on, though this replaces Herald."))
}

// keepHerald stops `ipfs update`, which knows only Kubo's own releases, from
// overwriting this binary unasked.
func keepHerald(next cmds.Function) cmds.Function {
	return func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		if meant, _ := req.Options[replaceOption].(bool); !meant {
			return errors.New("this would put stock Kubo in the place of Herald.\n" +
				"To update Herald, install a new release of it. To leave Herald, run\n" +
				"`ipfs routing check --for-stock`, and then add --" + replaceOption)
		}
		return next(req, res, env)
	}
}

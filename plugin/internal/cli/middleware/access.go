package middleware

import (
	"fmt"
	"strings"

	cmds "github.com/ipfs/go-ipfs-cmds"

	"herald/plugin/internal/kubocompat"
)

// Right is what a token of API.Authorizations needs for a command that stock Kubo
// does not have. Kubo matches AllowedPaths by prefix, so a new command would
// otherwise fall to every token for its parent, whatever it does.
type Right struct {
	// Like is the stock command that reads, writes and reveals as much.
	Like string
	// OrByName also admits a token that names the new command itself.
	OrByName bool
}

// Like admits whoever may run a stock command, or was given the new one by name.
func Like(command string) Right { return Right{Like: command, OrByName: true} }

// The rights of commands that work on the config. Naming such a command grants
// nothing, since only the right to `config` says that the operator meant it.
var (
	ReadsConfig  = Right{Like: "config show"}
	WritesConfig = Right{Like: "config"}
)

// Guard refuses callers who lack the right to a new command or to its subcommand.
func (r Right) Guard(command string, next cmds.Function) cmds.Function {
	return func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		caller, err := kubocompat.CallerOf(req, env)
		if err != nil {
			return err
		}
		named := caller.WasGiven(command) || caller.WasGiven(strings.Join(req.Path, " "))
		if !caller.MayCall(r.Like) && (!r.OrByName || !named) {
			kubocompat.AnswerForbidden(res)
			return denied(r.Like)
		}
		return next(req, res, env)
	}
}

// Require is for a command that, given certain arguments, does the work of one
// more stock command. It fails unless the caller may run that one.
func Require(req *cmds.Request, env cmds.Environment, command string) error {
	caller, err := kubocompat.CallerOf(req, env)
	if err == nil && !caller.MayCall(command) {
		return denied(command)
	}
	return err
}

func denied(command string) error {
	return fmt.Errorf("access denied: this also needs %s among the token's AllowedPaths in API.Authorizations", kubocompat.Route(command))
}

// Package config keeps the Routing section safe from Kubo's commands, and them
// from it.
package config

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	cmds "github.com/ipfs/go-ipfs-cmds"
	corecommands "github.com/ipfs/kubo/core/commands"
	"github.com/ipfs/kubo/core/commands/cmdenv"

	"herald/configschema"
	"herald/internal/jsondoc"
	"herald/plugin/internal/cli/format"
	"herald/plugin/internal/cli/middleware"
	"herald/plugin/internal/kubocompat"
	"herald/plugin/internal/routingconfig"
	"herald/plugin/internal/settings"
)

// These run a command with the repo open, whatever its Routing section holds.
var (
	KeepRouting = withRepo(repoCall.runNext)
	GetOrSet    = withRepo(getOrSet)
	Replace     = withRepo(replaceConfig)
)

// repoCall is one run of a command, with the repo open.
type repoCall struct {
	req  *cmds.Request
	res  cmds.ResponseEmitter
	env  cmds.Environment
	repo *routingconfig.Repo
	next cmds.Function
}

func (c repoCall) runNext() error { return c.next(c.req, c.res, c.env) }

func withRepo(handle func(repoCall) error) middleware.Wrapper {
	return func(next cmds.Function) cmds.Function {
		return func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
			root, err := cmdenv.GetConfigRoot(env)
			if err != nil {
				return err
			}
			r, release, err := routingconfig.Open(root)
			if err != nil {
				return err
			}
			defer func() { _ = release() }()
			return handle(repoCall{req, res, env, r, next})
		}
	}
}

// DespiteRouting lets a command with no daemon run on a repo that Kubo alone
// could not open. Such a node routes nothing, so needs no routers.
func DespiteRouting(next cmds.Function) cmds.Function {
	return func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		root, err := cmdenv.GetConfigRoot(env)
		if err == nil && !inDaemon.Load() && routingconfig.TripsKubo(root) {
			// If this fails, as on a locked repo, the command says so, or needs no repo.
			if _, release, err := routingconfig.Open(root); err == nil {
				defer func() { _ = release() }()
			}
		}
		return next(req, res, env)
	}
}

// WithoutExpansionPanic covers `config show --expand-auto`, which decodes the file itself.
func WithoutExpansionPanic(next cmds.Function) cmds.Function {
	return func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		root, err := cmdenv.GetConfigRoot(env)
		if expand, _ := req.Options["expand-auto"].(bool); expand && err == nil && routingconfig.TripsKubo(root) {
			return errors.New("--expand-auto needs a Routing section that Kubo can decode; see `ipfs routing check` and `ipfs routing migrate`")
		}
		return next(req, res, env)
	}
}

// configReply is Kubo's ConfigField, and what is left to mend after a change to Routing.
type configReply struct {
	XMLName  xml.Name `json:"-" xml:"ConfigField"`
	Key      string
	Value    any
	Problems configschema.Problems `json:",omitempty"`
}

func getOrSet(c repoCall) error {
	args := c.req.Arguments
	if expand, _ := c.req.Options["expand-auto"].(bool); len(args) != 2 || expand {
		return c.runNext()
	}
	if !routingconfig.IsRoutingKey(args[0]) {
		return setOutsideRouting(c)
	}
	key, text := args[0], args[1]
	isJSON, _ := c.req.Options["json"].(bool)
	isBool, _ := c.req.Options["bool"].(bool)
	var err error
	switch {
	case isJSON:
		var value *jsondoc.Value
		if value, err = jsondoc.Strict([]byte(text)); err != nil {
			return fmt.Errorf("failed to unmarshal json. %w", err)
		}
		err = c.repo.SetRouting(key, value)
	case isBool:
		err = c.repo.SetRouting(key, jsondoc.NewBool(text == "true"))
	default:
		err = c.repo.SetRoutingText(key, text)
	}
	if err != nil {
		return err
	}
	reply := &configReply{Key: key}
	reply.Value, _ = c.repo.GetConfigKey(key) // absent once removed
	if _, reply.Problems, err = routingconfig.CheckRepo(c.repo.Path(), ""); err != nil {
		return err
	}
	return cmds.EmitOnce(c.res, reply)
}

// setOutsideRouting leaves the change to Kubo, and adds to its reply the problems
// of the section that was changed.
func setOutsideRouting(c repoCall) error {
	key, word := c.req.Arguments[0], c.req.Arguments[1]
	if isBool, _ := c.req.Options["bool"].(bool); !isBool && settings.MeansJSON(key, word) {
		c.req.Options["json"] = true
	}
	section, _, _ := strings.Cut(key, ".")
	c.res = problemsEmitter{c.res, c.repo.Path(), section}
	return c.runNext()
}

type problemsEmitter struct {
	cmds.ResponseEmitter
	root, section string
}

func (e problemsEmitter) Emit(reply any) error {
	single, _ := reply.(cmds.Single)
	field, ok := single.Value.(*corecommands.ConfigField)
	if !ok {
		return e.ResponseEmitter.Emit(reply)
	}
	_, problems, _ := routingconfig.CheckRepo(e.root, "") // the change is made, whatever happens here
	problems = slices.DeleteFunc(problems, func(p configschema.Problem) bool {
		section, _, _ := strings.Cut(p.Path, ".")
		return !strings.EqualFold(section, e.section)
	})
	return cmds.EmitOnce(e.ResponseEmitter, &configReply{Key: field.Key, Value: field.Value, Problems: problems})
}

func replaceConfig(c repoCall) error {
	incoming, err := takeIncoming(c.req, c.repo.Path())
	if err != nil {
		return err
	}
	if err := c.runNext(); err != nil {
		return err
	}
	if err := c.repo.ReplaceRouting(incoming); err != nil {
		return err
	}
	_, problems, err := routingconfig.CheckRepo(c.repo.Path(), "")
	if err != nil || len(problems) == 0 {
		return err
	}
	return cmds.EmitOnce(c.res, &configReply{Problems: problems})
}

// InitWithRouters keeps the routers of the config that `ipfs init` is given.
func InitWithRouters(next cmds.Function) cmds.Function {
	return func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		root, err := cmdenv.GetConfigRoot(env)
		if err != nil || req.Files == nil {
			return next(req, res, env)
		}
		incoming, err := takeIncoming(req, root)
		if err != nil {
			return err
		}
		if err := next(req, res, env); err != nil {
			return err
		}
		if err := incoming.AddRouters(root); err != nil || inDaemon.Load() {
			return err
		}
		return warnOfRepo(root)
	}
}

// takeIncoming reads a request's config file, and leaves Kubo its share of it.
func takeIncoming(req *cmds.Request, root string) (routingconfig.Incoming, error) {
	text, err := middleware.ReadFileArgument(req)
	if err != nil {
		return routingconfig.Incoming{}, err
	}
	incoming, err := routingconfig.NewIncoming(text, root)
	if err == nil {
		req.Files = kubocompat.OneFile(incoming.ForKubo())
	}
	return incoming, err
}

// CheckAfterEdit warns of what `config edit` has left to mend.
func CheckAfterEdit(next cmds.Function) cmds.Function {
	return func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		if err := next(req, res, env); err != nil {
			return err
		}
		root, err := cmdenv.GetConfigRoot(env)
		if other, _ := req.Options[corecommands.ConfigFileOption].(string); err != nil || other != "" {
			return err
		}
		return warnOfRepo(root)
	}
}

func warnOfRepo(root string) error {
	_, problems, err := routingconfig.CheckRepo(root, "")
	printAsWarnings(os.Stderr, problems)
	return err
}

// printAsWarnings suits a config that is being built step by step.
func printAsWarnings(w *os.File, problems configschema.Problems) {
	for _, p := range problems {
		p.Severity = configschema.Warning
		fmt.Fprintln(w, format.WrapFor(w, p.String()))
	}
	if count := len(problems.Only(configschema.Error)); count > 0 {
		fmt.Fprintln(w, format.WrapFor(w, "The change is saved, but the daemon will refuse to start: "+format.Counted(count, "problem")+" to mend first."))
	}
}

// ReportProblems makes `config` warn of what its change has left to mend.
func ReportProblems(config *cmds.Command) {
	stock := config.Encoders[cmds.Text]
	config.Encoders = cmds.EncoderMap{cmds.Text: cmds.MakeEncoder(func(req *cmds.Request, w io.Writer, out any) error {
		if reply, ours := out.(*configReply); ours {
			out = &corecommands.ConfigField{Key: reply.Key, Value: reply.Value}
		}
		return stock(req)(w).Encode(out)
	})}
	warnOnClient(config, cmds.ResponseEmitter.Emit)
}

// ReportReplaceProblems does the same for `config replace`, which prints no reply.
func ReportReplaceProblems(replace *cmds.Command) {
	replace.PreRun = kubocompat.FollowLink
	warnOnClient(replace, func(cmds.ResponseEmitter, any) error { return nil })
}

// warnOnClient prints on the client's standard error, wherever the command ran.
func warnOnClient(command *cmds.Command, emit func(cmds.ResponseEmitter, any) error) {
	command.Type = configReply{}
	command.PostRun = cmds.PostRunMap{cmds.CLI: func(res cmds.Response, re cmds.ResponseEmitter) error {
		out, err := res.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		if reply, ours := out.(*configReply); ours {
			printAsWarnings(os.Stderr, reply.Problems)
		}
		return emit(re, out)
	}}
}

package routing

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core/commands/cmdenv"

	"herald/configschema"
	"herald/plugin/internal/cli/format"
	"herald/plugin/internal/cli/middleware"
	"herald/plugin/internal/kubocompat"
	"herald/plugin/internal/routingconfig"
)

type checkReport struct {
	Valid    bool
	Problems configschema.Problems
}

func fileArgument() cmds.Argument {
	return cmds.FileArg("file", false, false, "A whole config, or only its Routing section. Default: the repo's config.")
}

const forStockOption = "for-stock"

// CheckCommand is `routing check`.
func CheckCommand() *cmds.Command {
	return &cmds.Command{
		Helptext: cmds.HelpText{
			Tagline: "Check the routing and providing settings of a config.",
			ShortDescription: `
Runs the checks that the daemon runs at start: of Routing, Provide, Ipns and
Herald's own settings. Lists every problem with its path, cause and mend. It
needs no daemon and changes nothing. The exit status is 1 if there are errors,
and 0 if there are only warnings.

With --for-stock, lists instead what stock Kubo would refuse (as errors), and
what it would ignore or do differently (as warnings). The exit status is 1 if
there is anything to list.
`,
		},
		Arguments: []cmds.Argument{fileArgument()},
		Options:   []cmds.Option{cmds.BoolOption(forStockOption, "Check for a swap back to stock Kubo.")},
		PreRun:    kubocompat.FollowLink,
		Run:       check,
		Type:      checkReport{},
		Encoders:  cmds.EncoderMap{cmds.Text: cmds.MakeTypedEncoder(writeCheckReport)},
	}
}

func check(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
	if forStock, _ := req.Options[forStockOption].(bool); forStock {
		return checkForStock(req, res, env)
	}
	plan, problems, err := loadRequested(req, env)
	if err != nil {
		return err
	}
	if err := res.Emit(&checkReport{Valid: plan != nil, Problems: append(configschema.Problems{}, problems...)}); err != nil || plan != nil {
		return err
	}
	return fmt.Errorf("the config is not valid: %s", format.Counted(len(problems.Only(configschema.Error)), "error"))
}

func checkForStock(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
	root, err := cmdenv.GetConfigRoot(env)
	if err != nil {
		return err
	}
	var text []byte
	if req.Files == nil {
		text, err = routingconfig.ReadText(root)
	} else {
		text, err = middleware.ReadFileArgument(req)
	}
	if err != nil {
		return err
	}
	problems := routingconfig.CheckForStock(text, root)
	if err := res.Emit(&checkReport{Valid: len(problems) == 0, Problems: append(configschema.Problems{}, problems...)}); err != nil || len(problems) == 0 {
		return err
	}
	if problems.Err() != nil {
		return errors.New("stock Kubo would refuse to start with this config")
	}
	return errors.New("stock Kubo would start, but not do what this config says")
}

func writeCheckReport(req *cmds.Request, w io.Writer, report *checkReport) error {
	var text strings.Builder
	for _, p := range report.Problems {
		fmt.Fprintln(&text, format.Problem("", p))
	}
	switch forStock, _ := req.Options[forStockOption].(bool); {
	case !report.Valid:
	case forStock:
		text.WriteString("Stock Kubo takes this config, and ignores none of its routing settings.\n")
	case len(report.Problems) == 0:
		text.WriteString("The Routing config is valid.\n")
	default:
		fmt.Fprintf(&text, "The Routing config is valid, with %s.\n", format.Counted(len(report.Problems), "warning"))
	}
	_, err := io.WriteString(w, format.Wrap(text.String()))
	return err
}

// loadRequested checks the request's file, or else the repo's config.
func loadRequested(req *cmds.Request, env cmds.Environment) (*configschema.Plan, configschema.Problems, error) {
	root, err := cmdenv.GetConfigRoot(env)
	if err != nil {
		return nil, nil, err
	}
	if req.Files == nil {
		return routingconfig.CheckRepo(root, "")
	}
	text, err := middleware.ReadFileArgument(req)
	if err != nil {
		return nil, nil, err
	}
	plan, problems := routingconfig.Check(text, root, "")
	return plan, problems, nil
}

// SchemaCommand is `routing schema`.
func SchemaCommand() *cmds.Command {
	return &cmds.Command{
		Helptext: cmds.HelpText{
			Tagline: "Print a JSON Schema of the Routing section, for editors.",
			ShortDescription: `
The schema fits a whole config or only its Routing section, and has every
router type of this binary. It cannot see cycles or missing routers, as 'ipfs
routing check' does.
`,
		},
		Run: func(_ *cmds.Request, res cmds.ResponseEmitter, _ cmds.Environment) error {
			return res.Emit(bytes.NewReader(configschema.JSONSchema(routingconfig.Types())))
		},
	}
}

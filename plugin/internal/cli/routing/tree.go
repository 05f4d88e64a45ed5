package routing

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	cmds "github.com/ipfs/go-ipfs-cmds"

	"herald/configschema"
	"herald/plugin/internal/cli/format"
	"herald/plugin/internal/kubocompat"
)

// routingTree lists each router once, since many groups may share one.
type routingTree struct {
	Type    string
	Methods map[configschema.Method]string `json:",omitempty"`
	Routers map[string]treeRouter          `json:",omitempty"`
}

type treeRouter struct {
	Type     string
	Serves   []configschema.Method
	Settings []configschema.Setting `json:",omitempty"`
	Children []treeChild            `json:",omitempty"`
}

type treeChild struct {
	RouterName   string
	Timeout      string `json:",omitempty"`
	ExecuteAfter string `json:",omitempty"`
	IgnoreErrors bool   `json:",omitempty"`
}

// TreeCommand is `routing tree`.
func TreeCommand() *cmds.Command {
	return &cmds.Command{
		Helptext: cmds.HelpText{
			Tagline: "Draw each method's routers, with the values in force.",
			ShortDescription: `
Draws the config file, which a running daemon may have read before it changed.
A router's defaults are shown where it first appears. Secrets are hidden.
`,
		},
		Arguments: []cmds.Argument{fileArgument()},
		PreRun:    kubocompat.FollowLink,
		Run: func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
			plan, problems, err := loadRequested(req, env)
			if err != nil {
				return err
			}
			if plan == nil {
				return format.WrapError(problems.Err())
			}
			return cmds.EmitOnce(res, newRoutingTree(plan))
		},
		Type: routingTree{},
		Encoders: cmds.EncoderMap{cmds.Text: cmds.MakeTypedEncoder(func(_ *cmds.Request, w io.Writer, tree *routingTree) error {
			_, err := io.WriteString(w, tree.draw())
			return err
		})},
	}
}

func newRoutingTree(plan *configschema.Plan) *routingTree {
	tree := &routingTree{Type: plan.Type, Methods: map[configschema.Method]string{}, Routers: map[string]treeRouter{}}
	for method, root := range plan.Methods {
		tree.Methods[method] = root.Name
	}
	for _, r := range plan.Routers {
		router := treeRouter{Type: r.Type, Settings: r.Params.Settings()}
		for _, method := range configschema.Methods() {
			if r.Serves(method) {
				router.Serves = append(router.Serves, method)
			}
		}
		for _, c := range r.Children {
			child := treeChild{RouterName: c.Router.Name, IgnoreErrors: c.IgnoreErrors}
			if c.Timeout > 0 {
				child.Timeout = c.Timeout.String()
			}
			if c.ExecuteAfter > 0 {
				child.ExecuteAfter = c.ExecuteAfter.String()
			}
			router.Children = append(router.Children, child)
		}
		tree.Routers[r.Name] = router
	}
	return tree
}

func (t *routingTree) draw() string {
	if len(t.Methods) == 0 {
		return fmt.Sprintf("Routing.Type is %q, which Kubo builds by itself.\n`ipfs routing migrate --expand` shows the routers that equal it.\n", t.Type)
	}
	d := treeDrawing{tree: t, described: map[string]bool{}}
	for i, method := range configschema.Methods() {
		if i > 0 {
			d.text.WriteString("\n")
		}
		fmt.Fprintln(&d.text, method)
		d.router(method, treeChild{RouterName: t.Methods[method]}, "", true)
	}
	return d.text.String()
}

type treeDrawing struct {
	tree      *routingTree
	described map[string]bool
	text      strings.Builder
}

func (d *treeDrawing) router(method configschema.Method, entry treeChild, indent string, last bool) {
	router := d.tree.Routers[entry.RouterName]
	branch, below := "├─ ", indent+"│  "
	if last {
		branch, below = "└─ ", indent+"   "
	}
	fmt.Fprintf(&d.text, "%s%s%s (%s)", indent, branch, entry.RouterName, router.Type)
	if !slices.Contains(router.Serves, method) {
		fmt.Fprintf(&d.text, "  skipped: does not serve %s\n", method)
		return
	}
	if options := entry.options(); options != "" {
		fmt.Fprintf(&d.text, "  [%s]", options)
	}
	d.text.WriteString("\n")

	var given, defaults []string
	for _, s := range router.Settings {
		if s.Default {
			defaults = append(defaults, s.Name+"="+s.Value)
		} else {
			given = append(given, s.Name+"="+s.Value)
		}
	}
	margin := below + "  "
	if len(router.Children) > 0 {
		margin = below + "│ "
	}
	d.wrap(margin, given)
	if len(defaults) > 0 && !d.described[entry.RouterName] {
		d.wrap(margin, append([]string{"defaults:"}, defaults...))
	}
	d.described[entry.RouterName] = true
	for i, child := range router.Children {
		d.router(method, child, below, i == len(router.Children)-1)
	}
}

func (c treeChild) options() string {
	var options []string
	if c.Timeout != "" {
		options = append(options, "Timeout="+c.Timeout)
	}
	if c.ExecuteAfter != "" {
		options = append(options, "ExecuteAfter="+c.ExecuteAfter)
	}
	if c.IgnoreErrors {
		options = append(options, "IgnoreErrors")
	}
	return strings.Join(options, " ")
}

func (d *treeDrawing) wrap(margin string, words []string) {
	for len(words) > 0 {
		line := margin + words[0]
		for words = words[1:]; len(words) > 0 && utf8.RuneCountInString(line+" "+words[0]) <= format.Columns; words = words[1:] {
			line += " " + words[0]
		}
		fmt.Fprintln(&d.text, line)
	}
}

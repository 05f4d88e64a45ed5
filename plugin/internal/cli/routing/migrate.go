package routing

import (
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core/commands/cmdenv"

	"herald/configschema"
	"herald/migrations"
	"herald/plugin/internal/cli/format"
	"herald/plugin/internal/routingconfig"
)

type migrateReport struct {
	Changes []migrations.ConfigChange
	Written bool
	// Reverted is the backup that --revert restored.
	Reverted string `json:",omitempty"`
	// Backup holds the config as it was before this command.
	Backup string `json:",omitempty"`
	// Problems are those of the new config.
	Problems configschema.Problems `json:",omitempty"`
}

// MigrateCommand is `routing migrate`.
func MigrateCommand() *cmds.Command {
	return &cmds.Command{
		Helptext: cmds.HelpText{
			Tagline: "Bring old routing and providing settings up to date.",
			ShortDescription: `
Shows the changes that the repo's config needs, and with --write makes them:
"reframe" becomes "http", old DHT modes get today's names, Name and
IgnoreError become RouterName and IgnoreErrors, and Provider.* and
Reprovider.* move to Provide.*. A second run changes nothing. A daemon takes
the changes at its next start.
`,
		},
		Options: []cmds.Option{
			cmds.BoolOption("write", "Apply the changes, and keep a backup."),
			cmds.BoolOption("expand", "Also replace a built-in Routing.Type by the custom config that equals it."),
			cmds.BoolOption("revert", "Undo the last --write, from its backup."),
		},
		Run: func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
			root, err := cmdenv.GetConfigRoot(env)
			if err != nil {
				return err
			}
			write, _ := req.Options["write"].(bool)
			expand, _ := req.Options["expand"].(bool)
			revert, _ := req.Options["revert"].(bool)
			report := &migrateReport{Changes: []migrations.ConfigChange{}}
			switch {
			case revert && expand:
				err = errors.New("--revert cannot be combined with --expand")
			case revert:
				err = report.revert(root)
			default:
				err = report.migrate(root, expand, write)
			}
			if err != nil {
				return err
			}
			return cmds.EmitOnce(res, report)
		},
		Type: migrateReport{},
		Encoders: cmds.EncoderMap{cmds.Text: cmds.MakeTypedEncoder(func(_ *cmds.Request, w io.Writer, report *migrateReport) error {
			_, err := io.WriteString(w, format.Wrap(report.text()))
			return err
		})},
	}
}

func (r *migrateReport) revert(root string) (err error) {
	if _, err = routingconfig.ReadText(root); err != nil {
		return err
	}
	r.Reverted, r.Backup, err = migrations.RevertConfig(routingconfig.File(root))
	r.Written = err == nil
	return err
}

func (r *migrateReport) migrate(root string, expand, write bool) error {
	text, err := routingconfig.ReadText(root)
	if err != nil {
		return err
	}
	rewrite, err := migrations.MigrateConfig(text, routingconfig.Types())
	if err != nil {
		return err
	}
	before, _ := routingconfig.Check(rewrite.Text(), root, "")
	if expand {
		builtin, err := routingconfig.Builtin(text, root)
		if err != nil {
			return err
		}
		if err := rewrite.Expand(builtin); err != nil {
			return err
		}
	}
	r.Changes = append(r.Changes, rewrite.Changes...)
	_, r.Problems = routingconfig.Check(rewrite.Text(), root, "")
	if !write {
		for i := range r.Problems {
			r.Problems[i].Line = 0 // of a text that is in no file
		}
		return nil
	}
	if err := r.Problems.Err(); err != nil && before != nil {
		return fmt.Errorf("nothing was written, because the daemon would no longer start: %w", err)
	}
	r.Backup, err = rewrite.Write(routingconfig.File(root))
	r.Written = r.Backup != ""
	return err
}

func (r *migrateReport) text() string {
	var text strings.Builder
	for i, change := range r.Changes {
		if i == 0 || change.Reason != r.Changes[i-1].Reason {
			fmt.Fprintf(&text, "# %s\n", change.Reason)
		}
		for _, line := range change.Removed {
			fmt.Fprintf(&text, "- %s\n", breakable(line))
		}
		for _, line := range change.Added {
			fmt.Fprintf(&text, "+ %s\n", breakable(line))
		}
	}
	switch {
	case r.Reverted != "":
		fmt.Fprintf(&text, "Restored from %s.\nThe config that it replaced is in %s.\n", r.Reverted, r.Backup)
	case r.Written:
		fmt.Fprintf(&text, "\nWritten; the daemon takes it at its next start. --revert restores the backup, %s.\n", r.Backup)
	case len(r.Changes) == 0:
		text.WriteString("Nothing to migrate.\n")
	default:
		text.WriteString("\nNothing was written. Add --write to apply these changes.\n")
	}
	if len(r.Problems) > 0 {
		text.WriteString("\nLeft to mend by hand:\n")
	}
	for _, p := range r.Problems {
		fmt.Fprintln(&text, format.Problem("  ", p))
	}
	return text.String()
}

// jsonPiece matches a whole string, so that the commas inside it stay as they are.
var jsonPiece = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|,`)

// breakable puts spaces after the commas of a line of compact JSON that is too long.
func breakable(line string) string {
	if len("+ "+line) <= format.Columns {
		return line
	}
	return jsonPiece.ReplaceAllStringFunc(line, func(piece string) string {
		if piece == "," {
			return ", "
		}
		return piece
	})
}

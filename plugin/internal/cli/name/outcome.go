package name

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	cmds "github.com/ipfs/go-ipfs-cmds"

	"herald/plugin/internal/cli/format"
	"herald/plugin/internal/ipns"
)

// Outcome is the reply of `name follow` for one name. It has no record if the
// name was removed, or could not be dealt with.
type Outcome struct {
	Name string
	*ipns.Followed
	Error string `json:",omitempty"`
}

func outcomeOf(f ipns.Followed) *Outcome { return &Outcome{Name: f.Name, Followed: &f} }

// failures sends each failure as a reply. The command's own error only counts
// them, since an error that follows replies must fit one line of an HTTP trailer.
type failures struct {
	res   cmds.ResponseEmitter
	count int
}

func (f *failures) add(name string, cause error) {
	f.count++
	_ = f.res.Emit(&Outcome{Name: name, Error: cause.Error()}) // err still counts it
}

func (f *failures) err(verb string) error {
	if f.count == 0 {
		return nil
	}
	return fmt.Errorf("could not %s %s", verb, format.Counted(f.count, "name"))
}

// withOutcomes completes a command whose replies are Outcomes.
func withOutcomes(command *cmds.Command) *cmds.Command {
	command.Status, command.Type = cmds.Experimental, Outcome{}
	command.Encoders = cmds.EncoderMap{cmds.Text: cmds.MakeTypedEncoder(writeOutcome)}
	command.PostRun = cmds.PostRunMap{cmds.CLI: divertFailures}
	return command
}

// divertFailures writes the failures among text replies to standard error.
func divertFailures(res cmds.Response, re cmds.ResponseEmitter) error {
	return eachReply(res, func(reply any) error {
		if o, ok := reply.(*Outcome); ok && o.Error != "" && cmds.GetEncoding(res.Request(), cmds.Text) == cmds.Text {
			return writeOutcome(res.Request(), os.Stderr, o)
		}
		return re.Emit(reply)
	})
}

func eachReply(res cmds.Response, handle func(reply any) error) error {
	for {
		reply, err := res.Next()
		if err == nil {
			err = handle(reply)
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

func writeOutcome(req *cmds.Request, w io.Writer, o *Outcome) error {
	lines := []string{o.Name}
	switch only, _ := req.Options[quietOption].(bool); {
	case o.Error != "":
		lines = append(lines, strings.Split(o.Error, "\n")...)
	case only:
	case o.Followed == nil:
		lines[0] = "unfollowed " + o.Name
	default:
		lines = append(lines, describe(o.Followed, time.Now())...)
	}
	for i := range lines {
		lines[i] = format.Printable(lines[i])
	}
	_, err := fmt.Fprintln(w, format.Wrap(strings.Join(lines, "\n  ")))
	return err
}

func describe(f *ipns.Followed, now time.Time) []string {
	if f.State == ipns.StateDamaged {
		return []string{"Warning: the stored record is damaged, and another is being looked for: " + f.Cause}
	}
	lines := []string{f.Value, fmt.Sprintf("sequence %d, valid until %s", f.Sequence, when(f.Ends, now))}
	switch f.State {
	case ipns.StateEnding:
		return append(lines, "Warning: it ends soon, and only its owner can extend it")
	case ipns.StateExpired:
		return append(lines, "Warning: it has expired, and is not republished until its owner renews it")
	case ipns.StateDenied:
		return append(lines, "Warning: it is not republished, as "+f.Cause)
	default:
		return lines
	}
}

func when(t, now time.Time) string {
	return fmt.Sprintf("%s (%s)", t.Local().Format(time.DateTime), format.Relative(t, now))
}

package name

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	boxoipns "github.com/ipfs/boxo/ipns"
	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/core/commands/cmdenv"

	"herald/plugin/internal/cli/format"
	"herald/plugin/internal/fxgraph"
	"herald/plugin/internal/ipns"
)

const quietOption = "quiet"

var quiet = cmds.BoolOption(quietOption, "q", "Write only the names.")

// FollowCommand is `name follow`.
func FollowCommand() *cmds.Command {
	return &cmds.Command{
		Status: cmds.Experimental,
		Helptext: cmds.HelpText{
			Tagline: "Keep other people's IPNS names alive.",
			ShortDescription: `
The node stores the newest valid record of each followed name, looks for a
newer one every Ipns.RepublishPeriod, and republishes it with its own names.
It needs no key, and so cannot extend a record: each is kept alive until the
end that its owner signed, as set by 'ipfs name publish --lifetime'.
`,
		},
		Subcommands: map[string]*cmds.Command{"add": addCommand(), "ls": lsCommand(), "rm": rmCommand()},
	}
}

func addCommand() *cmds.Command {
	return &cmds.Command{
		Status: cmds.Experimental,
		Helptext: cmds.HelpText{
			Tagline: "Start following IPNS names.",
			ShortDescription: `
Looks each name up and stores its record. A name that cannot be resolved or is
on a denylist fails the command, but the others are still followed. The
content that a name points to is not fetched or pinned.

Needs a running daemon.
`,
		},
		Arguments: []cmds.Argument{cmds.StringArg("name", true, true, "IPNS names to follow.").EnableStdin()},
		Options:   []cmds.Option{quiet},
		Run:       add,
		Type:      ipns.Followed{},
		Encoders:  cmds.EncoderMap{cmds.Text: cmds.MakeTypedEncoder(writeFollowed)},
	}
}

func add(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
	node, err := cmdenv.GetNode(env)
	if err != nil {
		return err
	}
	republisher, running := fxgraph.Republisher(node)
	if offline, _ := req.Options["offline"].(bool); offline || !running {
		return errors.New("following a name takes a daemon that is online, to look it up")
	}
	var failed failures
	names, err := readNames(req, &failed)
	if err != nil {
		return err
	}
	err = republisher.Follow(req.Context, names, func(followed ipns.Followed, err error) {
		if err != nil {
			failed.add(followed.Name, err)
		} else {
			_ = res.Emit(&followed) // the request's context ends if the client has left
		}
	})
	return errors.Join(err, failed.err("follow"))
}

func lsCommand() *cmds.Command {
	return &cmds.Command{
		Status: cmds.Experimental,
		Helptext: cmds.HelpText{
			Tagline: "List the followed IPNS names.",
			ShortDescription: `
Shows each name's stored record and when it ends, and warns of those that end
within 12 hours, have expired or are on a denylist.
`,
		},
		Options:  []cmds.Option{quiet},
		Run:      ls,
		Type:     ipns.Followed{},
		Encoders: cmds.EncoderMap{cmds.Text: cmds.MakeTypedEncoder(writeFollowed)},
	}
}

func ls(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
	node, err := cmdenv.GetNode(env)
	if err != nil {
		return err
	}
	all, err := followsOf(node).List(req.Context)
	if err != nil {
		return err
	}
	for _, followed := range all {
		if err := res.Emit(&followed); err != nil {
			return err
		}
	}
	return nil
}

func followsOf(node *core.IpfsNode) *ipns.Follows {
	if republisher, running := fxgraph.Republisher(node); running {
		return republisher.Follows()
	}
	return ipns.NewFollows(node.Repo.Datastore(), func(context.Context, string) error { return nil })
}

// Removed is the output of `name follow rm` for one name.
type Removed struct{ Name string }

func rmCommand() *cmds.Command {
	return &cmds.Command{
		Status: cmds.Experimental,
		Helptext: cmds.HelpText{
			Tagline: "Stop following IPNS names.",
			ShortDescription: `
The node no longer republishes the names. Servers keep the records that they
have until those expire.
`,
		},
		Arguments: []cmds.Argument{cmds.StringArg("name", true, true, "IPNS names to stop following.").EnableStdin()},
		Run:       rm,
		Type:      Removed{},
		Encoders: cmds.EncoderMap{cmds.Text: cmds.MakeTypedEncoder(func(_ *cmds.Request, w io.Writer, removed *Removed) error {
			_, err := fmt.Fprintln(w, "unfollowed", format.Printable(removed.Name))
			return err
		})},
	}
}

func rm(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
	node, err := cmdenv.GetNode(env)
	if err != nil {
		return err
	}
	var failed failures
	names, err := readNames(req, &failed)
	if err != nil {
		return err
	}
	remove := followsOf(node).Remove
	if republisher, running := fxgraph.Republisher(node); running {
		remove = republisher.Unfollow
	}
	err = remove(req.Context, names, func(name boxoipns.Name, err error) {
		if err != nil {
			failed.add(name.String(), err)
		} else {
			_ = res.Emit(&Removed{name.String()}) // the names go even if the client has left
		}
	})
	return errors.Join(err, failed.err("unfollow"))
}

func writeFollowed(req *cmds.Request, w io.Writer, f *ipns.Followed) error {
	lines := []string{f.Name}
	if only, _ := req.Options[quietOption].(bool); !only {
		lines = append(lines, describe(f, time.Now())...)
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

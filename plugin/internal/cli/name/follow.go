package name

import (
	"errors"

	boxoipns "github.com/ipfs/boxo/ipns"
	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/core/commands/cmdenv"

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
		Subcommands: map[string]*cmds.Command{"add": withOutcomes(addCommand()), "ls": withOutcomes(lsCommand()), "rm": withOutcomes(rmCommand())},
	}
}

func addCommand() *cmds.Command {
	return &cmds.Command{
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
	failed := failures{res: res}
	names, err := readNames(req, &failed)
	if err != nil {
		return err
	}
	err = republisher.Follow(req.Context, names, func(followed ipns.Followed, err error) {
		if err != nil {
			failed.add(followed.Name, err)
		} else {
			_ = res.Emit(outcomeOf(followed)) // the request's context ends if the client has left
		}
	})
	return errors.Join(err, failed.err("follow"))
}

func lsCommand() *cmds.Command {
	return &cmds.Command{
		Helptext: cmds.HelpText{
			Tagline: "List the followed IPNS names.",
			ShortDescription: `
Shows each name's stored record and when it ends, and warns of those that end
within 12 hours, have expired or are on a denylist.
`,
		},
		Options: []cmds.Option{quiet},
		Run:     ls,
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
		if err := res.Emit(outcomeOf(followed)); err != nil {
			return err
		}
	}
	return nil
}

func followsOf(node *core.IpfsNode) *ipns.Follows {
	if republisher, running := fxgraph.Republisher(node); running {
		return republisher.Follows()
	}
	return ipns.NewFollows(node.Repo.Datastore(), fxgraph.Content(node).Denylist.Name)
}

func rmCommand() *cmds.Command {
	return &cmds.Command{
		Helptext: cmds.HelpText{
			Tagline: "Stop following IPNS names.",
			ShortDescription: `
The node no longer republishes the names. Servers keep the records that they
have until those expire.
`,
		},
		Arguments: []cmds.Argument{cmds.StringArg("name", true, true, "IPNS names to stop following.").EnableStdin()},
		Run:       rm,
	}
}

func rm(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
	node, err := cmdenv.GetNode(env)
	if err != nil {
		return err
	}
	failed := failures{res: res}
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
			_ = res.Emit(&Outcome{Name: name.String()}) // the names go even if the client has left
		}
	})
	return errors.Join(err, failed.err("unfollow"))
}

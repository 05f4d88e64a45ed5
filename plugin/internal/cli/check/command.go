// Package check is the command `ipfs provide check`.
package check

import (
	"errors"
	"io"

	"github.com/ipfs/boxo/path"
	cmds "github.com/ipfs/go-ipfs-cmds"
	corecommands "github.com/ipfs/kubo/core/commands"
	"golang.org/x/sync/semaphore"

	"herald/plugin/internal/check"
	"herald/plugin/internal/cli/cidlist"
	"herald/plugin/internal/cli/format"
	"herald/plugin/internal/cli/middleware"
)

const (
	recursiveOption = "recursive"
	streamOption    = "stream"
)

// turns bounds the checks that run at a time, and so their hosts and connections.
var turns = semaphore.NewWeighted(2)

// reply is the whole report. With --stream each step comes in a reply of its own,
// and the verdict in the last.
type reply struct {
	*check.Verdict
	Steps []check.Step `json:",omitempty"`
}

// Command returns `ipfs provide check`.
func Command() *cmds.Command {
	return &cmds.Command{
		Status: cmds.Experimental,
		Helptext: cmds.HelpText{
			Tagline: "Find out whether a stranger can fetch a CID from this node.",
			ShortDescription: `
Starts a second libp2p host with a new identity, and follows a stranger's way:

  name     for an /ipns/ path, the routers have the name's newest record
  stored   this node has the block, and no denylist names it
  covered  this node announces it
  listed   each destination lists this node as a provider
  addrs    each has addresses for this node
  dial     those addresses lead to this node
  fetch    Bitswap hands over the block

Exits 0 if a stranger would get the block. Otherwise it names the first cause,
and how to mend it.

The second host honours the swarm key, Swarm.AddrFilters and Swarm.Transports.
It runs on this machine, so it cannot show that a firewall lets others in. For
that the report gives AutoNAT's verdict.
`,
		},
		Arguments: []cmds.Argument{
			cmds.StringArg("path", true, false, "A CID, an /ipfs/ or /ipns/ path, or a gateway URL.").EnableStdin(),
		},
		Options: []cmds.Option{
			cmds.BoolOption(recursiveOption, "r", "Also check a sample of the DAG."),
			cmds.BoolOption(streamOption, "Send each step as it ends. Default: true for text."),
		},
		PreRun:   streamText,
		Run:      middleware.OnNode(run)(nil),
		PostRun:  cmds.PostRunMap{cmds.CLI: failUnlessRetrievable},
		Type:     reply{},
		Encoders: cmds.EncoderMap{cmds.Text: cmds.MakeTypedEncoder(writeReply)},
	}
}

func streamText(req *cmds.Request, _ cmds.Environment) error {
	if _, given := req.Options[streamOption]; !given {
		req.Options[streamOption] = cmds.GetEncoding(req, cmds.Text) == cmds.Text
	}
	return nil
}

func run(c middleware.Call) error {
	if !c.Node.IsOnline {
		return corecommands.ErrNotOnline
	}
	target, err := cidlist.Path(c.Req.Arguments[0])
	if err != nil {
		return err
	}
	recursive, _ := c.Req.Options[recursiveOption].(bool)
	if err := requireRights(c, target, recursive); err != nil {
		return err
	}
	ctx := c.Req.Context
	if err := turns.Acquire(ctx, 1); err != nil {
		return err
	}
	defer turns.Release(1)
	node, err := describe(c)
	if err != nil {
		return err
	}
	stream, _ := c.Req.Options[streamOption].(bool)
	var whole reply
	whole.Verdict, err = check.Run(ctx, node, target, recursive, func(step check.Step) {
		switch {
		case !stream:
			whole.Steps = append(whole.Steps, step)
		case ctx.Err() == nil:
			_ = c.Res.Emit(&reply{Steps: []check.Step{step}}) // a client that has gone ends the context
		}
	})
	if err != nil {
		return err
	}
	return c.Res.Emit(&whole)
}

// requireRights asks a restricted token for each stock command whose work the check does.
func requireRights(c middleware.Call, target path.Path, recursive bool) error {
	var needed []string
	if target.Mutable() || len(target.Segments()) > 2 {
		needed = append(needed, "resolve")
	}
	if recursive {
		needed = append(needed, "refs")
	}
	for _, command := range needed {
		if err := middleware.Require(c.Req, c.Env, command); err != nil {
			return err
		}
	}
	return nil
}

// failUnlessRetrievable sets the exit status on the client, so that the RPC reply
// to a check that finds a fault is still plain JSON.
func failUnlessRetrievable(res cmds.Response, re cmds.ResponseEmitter) error {
	for {
		value, err := res.Next()
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			return errors.New("the daemon stopped before the check ended")
		}
		if err != nil {
			return format.WrapError(err)
		}
		if err := re.Emit(value); err != nil {
			return err
		}
		switch part, _ := value.(*reply); {
		case part == nil || part.Verdict == nil:
		case part.Retrievable:
			return nil
		default:
			return errors.New(explain(part.Problem))
		}
	}
}

package routing

import (
	"errors"
	"fmt"
	"io"
	"strings"

	cmds "github.com/ipfs/go-ipfs-cmds"
	kubocommands "github.com/ipfs/kubo/core/commands"
	"github.com/ipfs/kubo/core/commands/cmdenv"

	"herald/plugin/internal/cli/format"
	"herald/plugin/internal/fxgraph"
	"herald/routers"
)

const (
	lostOption = "lost"
	// maxLost advertisements take about 50 MB until the chain is next restarted.
	maxLost = 100_000
)

type relisted struct{ Routers []string }

// RelistCommand is `routing relist`.
func RelistCommand() *cmds.Command {
	return &cmds.Command{
		Status: cmds.Experimental,
		Helptext: cmds.HelpText{
			Tagline: "Publish all keys to the network indexers again.",
			ShortDescription: `
An ipni router normally publishes only what has changed. Run this when an
indexer has lost the node's keys, or after restoring the repo from a backup.
Every key is published again, and then all earlier advertisements are
withdrawn. The peer ID stays the same.

A restored repo does not know what the node published after the backup, so it
withdraws the next --lost advertisements, whether or not they exist. Raise the
number if keys that the node does not have are still listed afterwards.

Returns once the request is stored. 'ipfs provide wait' waits for the rest.
`,
		},
		Options: []cmds.Option{
			cmds.Uint64Option(lostOption, "Unknown advertisements to withdraw.").WithDefault(uint64(routers.DefaultLostAdvertisements)),
		},
		Run:  relist,
		Type: relisted{},
		Encoders: cmds.EncoderMap{cmds.Text: cmds.MakeTypedEncoder(func(_ *cmds.Request, w io.Writer, r *relisted) error {
			_, err := fmt.Fprintf(w, "All keys will be published again through %s.\n", format.Printable(strings.Join(r.Routers, ", ")))
			return err
		})},
	}
}

func relist(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
	node, err := cmdenv.GetNode(env)
	if err != nil {
		return err
	}
	if !node.IsOnline {
		return kubocommands.ErrNotOnline
	}
	lost, _ := req.Options[lostOption].(uint64)
	if lost > maxLost {
		return fmt.Errorf("--%s may be at most %d; run the command again to withdraw more", lostOption, maxLost)
	}
	var names []string
	if tree, custom := fxgraph.Tree(node); custom {
		if names, err = tree.Relist(req.Context, lost); err != nil {
			return err
		}
	}
	if len(names) == 0 {
		return errors.New("the node provides through no ipni router; for other routers use 'ipfs routing reprovide'")
	}
	return cmds.EmitOnce(res, &relisted{names})
}

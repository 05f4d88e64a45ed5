// Package name has the commands for IPNS names.
package name

import (
	"errors"
	"fmt"
	"io"
	"text/tabwriter"
	"time"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core/commands/cmdenv"

	"herald/plugin/internal/fxgraph"
	"herald/plugin/internal/ipns"
)

// StatCommand is `name stat`.
func StatCommand() *cmds.Command {
	return &cmds.Command{
		Status: cmds.Experimental,
		Helptext: cmds.HelpText{
			Tagline: "Show how the republishing of IPNS names is going.",
			ShortDescription: `
Shows, for each place that names are republished to, the records confirmed
since the daemon started, those still waiting, and the last failure.

Needs a daemon that runs the sweeping provider.
`,
		},
		Run:      nameStat,
		Type:     ipns.Report{},
		Encoders: cmds.EncoderMap{cmds.Text: cmds.MakeTypedEncoder(writeNameStat)},
	}
}

func nameStat(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
	node, err := cmdenv.GetNode(env)
	if err != nil {
		return err
	}
	herald, running := fxgraph.Running(node)
	if !running || herald.Names == nil {
		return errors.New("names are not being republished in batches: that takes a running daemon, " +
			"the sweeping provider, and Plugins.Plugins.herald.Config.BatchIPNS not set to false")
	}
	report, err := herald.Names.Report(req.Context)
	if err != nil {
		return err
	}
	return cmds.EmitOnce(res, &report)
}

func writeNameStat(_ *cmds.Request, w io.Writer, report *ipns.Report) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "Names: %d, republished every %s and valid for %s\n\n", report.Names, report.Period, report.Lifetime)
	fmt.Fprintln(table, "Destination\tSent\tWaiting\tFailed\tLast sent")
	for _, d := range report.Destinations {
		last := "never"
		if !d.LastSent.IsZero() {
			last = d.LastSent.Local().Format(time.DateTime)
		}
		fmt.Fprintf(table, "%s\t%d\t%d\t%d\t%s\n", cmdenv.EscNonPrint(d.Name), d.Sent, d.Waiting, d.Failed, last)
	}
	writeLastFailure(table, "renewing records", report.Renewal)
	for _, d := range report.Destinations {
		if d.Unreachable != "" {
			fmt.Fprintf(table, "\n%s\n", cmdenv.EscNonPrint(d.Name+" is unreachable: "+d.Unreachable))
		}
		writeLastFailure(table, d.Name, d.Failures)
	}
	return table.Flush()
}

func writeLastFailure(w io.Writer, subject string, f ipns.Failures) {
	if f.Failed > 0 {
		fmt.Fprintf(w, "\n%s last failed at %s: %s\n", cmdenv.EscNonPrint(subject), f.LastFailed.Local().Format(time.DateTime), cmdenv.EscNonPrint(f.LastError))
	}
}

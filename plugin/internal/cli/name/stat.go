// Package name has the commands for IPNS names.
package name

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core/commands/cmdenv"

	"herald/plugin/internal/cli/format"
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
Shows, for each place that names are sent to, the records confirmed since the
daemon started, those still waiting, and the last failure. It also warns of
followed names that end soon or have expired.

Needs a running daemon.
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
	republisher, running := fxgraph.Republisher(node)
	if !running {
		return errors.New("names are republished only by a daemon that is online")
	}
	report, err := republisher.Report(req.Context)
	if err != nil {
		return err
	}
	return cmds.EmitOnce(res, &report)
}

func writeNameStat(_ *cmds.Request, w io.Writer, report *ipns.Report) error {
	var text strings.Builder
	fmt.Fprintf(&text, "Names: %d, republished every %s and valid for %s\n", report.Names, report.Period, report.Lifetime)
	writeFollowing(&text, report.Following)
	var destinations []ipns.Destination
	for _, d := range report.Destinations {
		if len(d.Routers) == 0 {
			destinations = append(destinations, d)
		}
		destinations = append(destinations, d.Routers...)
	}
	writeTable(&text, destinations)
	writeLastFailure(&text, "renewing records", report.Renewal)
	for _, d := range append(destinations, report.Sources...) {
		if d.Unreachable != "" {
			writeParagraph(&text, d.Name+" is unreachable: "+d.Unreachable)
		}
		if d.Abstains != "" {
			writeParagraph(&text, d.Name+" takes no IPNS records: "+d.Abstains)
		}
		writeLastFailure(&text, d.Name, d.Failures)
	}
	_, err := io.WriteString(w, text.String())
	return err
}

func writeFollowing(text *strings.Builder, f ipns.Following) {
	if f.Names == 0 {
		return
	}
	fmt.Fprintf(text, "Followed: %d", f.Names)
	if !f.NextEnd.IsZero() {
		fmt.Fprintf(text, ", of which the next ends at %s", when(f.NextEnd, time.Now()))
	}
	text.WriteString("\n")
	warn := func(count int, state string) {
		if count > 0 {
			fmt.Fprintf(text, "Warning: %s %s; see `ipfs name follow ls`\n", format.Counted(count, "followed name"), state)
		}
	}
	warn(f.Ending, "ending within "+format.Roughly(ipns.EndingWithin))
	warn(f.Expired, "expired")
	warn(f.Denied, "on a denylist")
	warn(f.Damaged, "with a damaged record")
}

func writeTable(text *strings.Builder, destinations []ipns.Destination) {
	table := tabwriter.NewWriter(text, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "\nDestination\tSent\tWaiting\tFailed\tLast sent")
	for _, d := range destinations {
		last := "never"
		if !d.LastSent.IsZero() {
			last = d.LastSent.Local().Format(time.DateTime)
		}
		fmt.Fprintf(table, "%s\t%d\t%d\t%d\t%s\n", format.Printable(d.Name), d.Sent, d.Waiting, d.Failed, last)
	}
	_ = table.Flush() // a strings.Builder does not fail
}

func writeLastFailure(text *strings.Builder, subject string, f ipns.Failures) {
	if f.Failed > 0 {
		writeParagraph(text, fmt.Sprintf("%s last failed at %s: %s", subject, f.LastFailed.Local().Format(time.DateTime), f.LastError))
	}
}

func writeParagraph(text *strings.Builder, paragraph string) {
	fmt.Fprintf(text, "\n%s\n", format.Wrap(format.Printable(paragraph)))
}

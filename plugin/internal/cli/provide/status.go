package provide

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/ipfs/go-cid"
	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core/commands/cmdenv"
	"github.com/multiformats/go-multihash"
	"golang.org/x/sync/errgroup"

	"herald/plugin/internal/cli/cidlist"
	"herald/plugin/internal/cli/format"
	"herald/plugin/internal/strategy"
	"herald/provider"
)

const (
	verifyOption = "verify"
	// verifyBatch is how many CIDs are asked about at a time.
	verifyBatch = 16
)

type cidStatus struct {
	Cid string
	// Reason says why the provider does not have the CID.
	Reason       string `json:",omitempty"`
	Destinations []destinationStatus
}

type destinationStatus struct {
	Name       string
	Mandatory  bool
	State      provider.State
	Last, Next time.Time `json:",omitzero"`
	Holders    int
	// Empty marks an optional destination that has had nobody to send to.
	Empty bool `json:",omitempty"`
	// Problem is what keeps a queued CID waiting, or why it was refused.
	Problem  string        `json:",omitempty"`
	Verified *verification `json:",omitempty"`
}

type verification struct {
	Holders, Asked int
	// Unknown counts the servers whose answers cannot show whether they hold it.
	Unknown int    `json:",omitempty"`
	Error   string `json:",omitempty"`
}

// StatusCommand is `provide status`.
func StatusCommand() *cmds.Command {
	return &cmds.Command{
		Status: cmds.Experimental,
		Helptext: cmds.HelpText{
			Tagline: "Show where CIDs are announced, and when.",
			ShortDescription: `
Shows, for each CID and each destination, one of these states:

  provided     the destination has confirmed it
  queued       it goes out as soon as it can
  scheduled    it goes out later, within Provide.DHT.Interval
  refused      the destination would not take it; it is offered again later
  denied       a denylist names it, so this node does not announce it
  not-covered  the strategy leaves it out, or the node does not have it

LAST and NEXT are its last and next announcement. HOLDERS counts the servers
that confirmed it. These are kept for each region of the keyspace, not for
each CID: HOLDERS is the fewest that any CID sent along with it got.

With --verify, also asks the servers that should hold a record whether they
do.

A CID can also be given as an /ipfs/ path, a gateway URL or a line of
'ipfs pin ls'. The exit status is 1 if an entry is none of these, and does not
depend on the states. For that, use 'ipfs provide wait'.
`,
		},
		Arguments: []cmds.Argument{
			cmds.StringArg("cid", true, true, "The CID(s) to show.").EnableStdin(),
		},
		Options: []cmds.Option{
			cmds.BoolOption(verifyOption, "Ask the network now."),
		},
		Run:  withHerald(status)(needsHerald),
		Type: cidStatus{},
		Encoders: cmds.EncoderMap{
			cmds.Text: cmds.MakeTypedEncoder(func(_ *cmds.Request, w io.Writer, s *cidStatus) error {
				return s.write(w, time.Now())
			}),
		},
	}
}

func status(c call) error {
	list, err := cidlist.Read(c.Call)
	if err != nil {
		return err
	}
	verify, _ := c.Req.Options[verifyOption].(bool)
	for batch := range slices.Chunk(list.CIDs, statusBatch) {
		statuses, err := c.statusesOf(batch)
		if err != nil {
			return err
		}
		for from := 0; from < len(batch); from += verifyBatch {
			to := min(from+verifyBatch, len(batch))
			if verify {
				if err := c.verify(batch[from:to], statuses[from:to]); err != nil {
					return err
				}
			}
			for _, s := range statuses[from:to] {
				if err := c.Res.Emit(s); err != nil {
					return err
				}
			}
		}
	}
	return list.Bad
}

func (c call) statusesOf(cids []cid.Cid) ([]*cidStatus, error) {
	encoder, err := cmdenv.GetCidEncoder(c.Req)
	if err != nil {
		return nil, err
	}
	keys := make([]multihash.Multihash, len(cids))
	for i, id := range cids {
		keys[i] = id.Hash()
	}
	known, err := c.statuses(keys)
	if err != nil {
		return nil, err
	}
	reports := map[string]provider.Report{}
	for _, report := range c.provider.Reports() {
		reports[report.Name] = report
	}

	statuses := make([]*cidStatus, len(cids))
	for i, id := range cids {
		statuses[i] = &cidStatus{Cid: encoder.Encode(id)}
		for _, s := range known[i] {
			statuses[i].Destinations = append(statuses[i].Destinations, showStatus(s, reports[s.Destination]))
		}
		if isUnknown(known[i]) {
			if statuses[i].Reason, err = c.whyNotCovered(id); err != nil {
				return nil, err
			}
		}
	}
	return statuses, nil
}

func showStatus(s provider.KeyStatus, report provider.Report) destinationStatus {
	shown := destinationStatus{Name: s.Destination, Mandatory: s.Mandatory, State: s.State, Last: s.Last, Next: s.Next, Holders: s.Holders}
	shown.Empty = !s.Mandatory && s.State != provider.StateProvided && report.Problem != "" && report.Stats.Operations.Past.KeysFailed == 0
	switch s.State { //nolint:exhaustive // the others need no note
	case provider.StateQueued:
		shown.Problem = report.Problem
	case provider.StateRefused:
		shown.Problem = s.Cause
	}
	return shown
}

// verify asks every destination about each CID. One that cannot answer does
// not hide the answers of the others.
func (c call) verify(cids []cid.Cid, statuses []*cidStatus) error {
	var asks errgroup.Group
	for i, id := range cids {
		if strategy.IsIdentity(id) {
			continue
		}
		for j := range statuses[i].Destinations {
			d := &statuses[i].Destinations[j]
			asks.Go(func() error {
				v, err := c.provider.Inspect(c.Req.Context, d.Name, id.Hash())
				d.Verified = &verification{Holders: v.Holders, Asked: v.Asked, Unknown: v.Unknown}
				if err != nil {
					d.Verified.Error = err.Error()
				}
				return c.Req.Context.Err()
			})
		}
	}
	return asks.Wait()
}

func (s *cidStatus) write(w io.Writer, now time.Time) error {
	verified := slices.ContainsFunc(s.Destinations, func(d destinationStatus) bool { return d.Verified != nil })
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	header := "  DESTINATION\tSTATE\tLAST\tNEXT\tHOLDERS"
	if verified {
		header += "\tVERIFIED"
	}
	lines := []string{s.Cid, header}
	var notes []string
	if s.Reason != "" {
		notes = append(notes, format.Printable("  "+s.Reason))
	}
	shown := slices.DeleteFunc(slices.Clone(s.Destinations), func(d destinationStatus) bool { return d.Empty })
	if len(shown) == 0 {
		shown = s.Destinations
	}
	for _, d := range shown {
		lines = append(lines, "  "+strings.Join(d.cells(now), "\t"))
		if d.Problem != "" {
			notes = append(notes, format.Printable("  "+d.Name+": "+d.Problem))
		}
		if d.Verified != nil && d.Verified.Error != "" && d.Verified.Error != d.Problem {
			notes = append(notes, format.Printable("  "+d.Name+": not verified: "+d.Verified.Error))
		}
	}
	_, err := fmt.Fprintln(table, strings.Join(append(lines, notes...), "\n"))
	return errors.Join(err, table.Flush())
}

func (d destinationStatus) cells(now time.Time) []string {
	name, holders := format.Printable(d.Name), "-"
	if !d.Mandatory {
		name += " (optional)"
	}
	if d.State == provider.StateProvided {
		holders = strconv.Itoa(d.Holders)
	}
	next := format.Relative(d.Next, now)
	if d.State == provider.StateQueued || !d.Next.IsZero() && d.Next.Before(now) {
		next = "now"
	}
	cells := []string{name, string(d.State), format.Relative(d.Last, now), next, holders}
	switch {
	case d.Verified == nil:
		return cells
	case d.Verified.Error != "":
		return append(cells, "-")
	case d.Verified.Unknown > 0 && d.Verified.Unknown == d.Verified.Asked:
		return append(cells, "cannot tell")
	case d.Verified.Unknown > 0:
		return append(cells, fmt.Sprintf("%d of %d, %d cannot tell", d.Verified.Holders, d.Verified.Asked-d.Verified.Unknown, d.Verified.Unknown))
	}
	return append(cells, fmt.Sprintf("%d of %d", d.Verified.Holders, d.Verified.Asked))
}

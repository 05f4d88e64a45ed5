package provide

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ipfs/go-cid"
	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/multiformats/go-multihash"

	"herald/plugin/internal/strategy"
	"herald/provider"
)

const (
	recursiveOption = "recursive"
	progressOption  = "progress"
	quietOption     = "quiet"

	progressPeriod = 200 * time.Millisecond
)

// waitEvent is progress, or with Done the result.
type waitEvent struct {
	Done bool
	// Total counts the CIDs waited for; Remaining those without their receipts.
	Total, Remaining int
	// Skipped counts the blocks of the DAGs that this node does not announce.
	Skipped      int
	Destinations []string `json:",omitempty"`
	Warning      string   `json:",omitempty"`
}

// WaitCommand is `provide wait`.
func WaitCommand() *cmds.Command {
	return &cmds.Command{
		Status: cmds.Experimental,
		Helptext: cmds.HelpText{
			Tagline: "Wait until CIDs are announced.",
			ShortDescription: `
Returns when the CIDs have their receipts from every mandatory destination.
With no CID, waits for everything that is queued now, after queueing what
Provide.Strategy covers of new pins and of MFS.

  ipfs add -r site && ipfs provide wait --timeout=10m

Fails, and names the cause, on --timeout or for a CID that this node does not
provide. Without --timeout it waits through any outage. It does not read
standard input: pipe CIDs through xargs.

With --recursive, also waits for the blocks under the CIDs, which must all be
stored on this node. Blocks that Provide.Strategy leaves out are skipped and
counted. Those that it covers are queued now if they were due later, as the
blocks of a new pin are under 'pinned'.
`,
		},
		Arguments: []cmds.Argument{
			cmds.StringArg("cid", false, true, "The CID(s) to wait for. Default: all that are queued."),
		},
		Options: []cmds.Option{
			cmds.BoolOption(recursiveOption, "r", "Wait for the entire DAG of each CID."),
			cmds.BoolOption(progressOption, "Stream progress. Default: true for text output on a terminal."),
			cmds.BoolOption(quietOption, "q", "Write no text but errors and warnings."),
		},
		PreRun:   prepareWait,
		Run:      withHerald(wait)(needsHerald),
		PostRun:  cmds.PostRunMap{cmds.CLI: showWait},
		Type:     waitEvent{},
		Encoders: cmds.EncoderMap{cmds.Text: cmds.MakeTypedEncoder(writeWaitEvent)},
	}
}

func wait(c call) error {
	result, err := c.awaitReceipts()
	if err != nil {
		return c.explainWait(err)
	}
	result.Done, result.Remaining = true, 0
	result.Destinations = awaitedDestinations(c.provider.Reports())
	if failure := c.provider.Health().WalkError; failure != "" && len(c.Req.Arguments) == 0 {
		result.Warning = "the last walk of Provide.Strategy failed, so the queue may have lacked CIDs: " + failure
	}
	return cmds.EmitOnce(c.Res, &result)
}

func (c call) awaitReceipts() (state waitEvent, err error) {
	roots, err := parseCIDs(c.Req.Arguments)
	if err != nil {
		return state, err
	}
	var keys []multihash.Multihash
	if len(roots) > 0 {
		if keys, state.Skipped, err = c.keysToAwait(roots); err != nil || len(keys) == 0 {
			return state, err
		}
	} else if recursive, _ := c.Req.Options[recursiveOption].(bool); recursive {
		return state, errors.New("--recursive needs a CID")
	} else if err := c.queueRecent(); err != nil {
		return state, err
	}

	state.Total = len(keys)
	stream, _ := c.Req.Options[progressOption].(bool)
	var lastSent time.Time
	err = c.provider.Wait(c.Req.Context, keys, func(remaining int) {
		changed := remaining != state.Remaining
		if state.Total = max(state.Total, remaining); !stream || !changed || time.Since(lastSent) < progressPeriod {
			return
		}
		state.Remaining, lastSent = remaining, time.Now()
		event := state
		// A client that has gone ends the request's context, and so the wait.
		_ = c.Res.Emit(&event)
	})
	return state, err
}

// keysToAwait returns the distinct keys that this node announces of the roots,
// or of their DAGs, and the number of the others. Each root must be announced.
func (c call) keysToAwait(roots []cid.Cid) (keys []multihash.Multihash, skipped int, err error) {
	if keys, err = c.keysOf(roots); err != nil {
		return nil, 0, err
	}
	unknown, err := c.unknownKeys(keys)
	if err != nil {
		return nil, 0, err
	}
	late, err := c.awaitingWalk(roots, unknown)
	if err != nil {
		return nil, 0, err
	}
	var toQueue []multihash.Multihash
	leftOut := map[string]bool{}
	for _, key := range unknown {
		if late[string(key)] {
			toQueue = append(toQueue, key)
		} else {
			leftOut[string(key)] = true
		}
	}
	for _, root := range roots {
		if leftOut[string(root.Hash())] {
			return nil, 0, c.notProvided(root)
		}
	}
	keys = slices.DeleteFunc(keys, func(key multihash.Multihash) bool { return leftOut[string(key)] })
	return keys, len(leftOut), c.provider.StartProviding(false, toQueue...)
}

// keysOf leaves out identity CIDs, which need no announcement.
func (c call) keysOf(roots []cid.Cid) (keys []multihash.Multihash, err error) {
	recursive, _ := c.Req.Options[recursiveOption].(bool)
	collect := func(key multihash.Multihash) error {
		keys = append(keys, key)
		return nil
	}
	for _, root := range roots {
		if recursive {
			if err := strategy.EachInDAG(c.Req.Context, c.Node.Blockstore, root, collect); err != nil {
				return nil, fmt.Errorf("reading the DAG of %s: %w", root, err)
			}
		} else if !isIdentity(root) {
			keys = append(keys, root.Hash())
		}
	}
	slices.SortFunc(keys, func(a, b multihash.Multihash) int { return bytes.Compare(a, b) })
	return slices.CompactFunc(keys, func(a, b multihash.Multihash) bool { return bytes.Equal(a, b) }), nil
}

func (c call) notProvided(id cid.Cid) error {
	reason, err := c.whyNotCovered(id)
	if err != nil {
		return err
	}
	return fmt.Errorf("%s is %w: %s", id, provider.ErrNotProvided, reason)
}

// explainWait puts a timeout in the user's terms.
func (c call) explainWait(err error) error {
	timeout, given := c.Req.Options[cmds.TimeoutOpt].(string)
	if !given || !errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	cause := strings.TrimSuffix(err.Error(), ": "+context.DeadlineExceeded.Error())
	if cause == context.DeadlineExceeded.Error() {
		cause = "new CIDs were still being indexed"
	}
	if failure := c.provider.Health().StoreError; failure != "" {
		cause += "; the provider cannot use its datastore: " + failure
	}
	return fmt.Errorf("timed out after %s: %s", timeout, cause)
}

// awaitedDestinations names the mandatory destinations, or all if none is.
func awaitedDestinations(reports []provider.Report) (names []string) {
	anyMandatory := slices.ContainsFunc(reports, func(r provider.Report) bool { return r.Mandatory })
	for _, report := range reports {
		if report.Mandatory || !anyMandatory {
			names = append(names, report.Name)
		}
	}
	return names
}

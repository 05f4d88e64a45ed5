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

	"herald/plugin/internal/cli/cidlist"
	"herald/plugin/internal/cli/format"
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
Returns when the CIDs have their receipts from every mandatory destination
whose strategy covers them. With no CID, waits for all that the node holds now
and should announce.

  ipfs add -r site && ipfs provide wait --timeout=10m
  ipfs pin ls --type=recursive | ipfs provide wait -

Fails, and names the cause, on --timeout, for a CID that this node does not
provide, and for one that a destination refuses. Without --timeout it waits
through any outage. Standard input is read only if an argument is '-'.

With --recursive, also waits for the blocks under the CIDs, which must all be
stored on this node. Blocks that the strategy leaves out, or that a denylist
names, are skipped and counted.
`,
		},
		Arguments: []cmds.Argument{
			cmds.StringArg("cid", false, true, "The CID(s) to wait for, or - for standard input."),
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
	var list cidlist.List
	var err error
	if len(c.Req.Arguments) > 0 {
		list, err = cidlist.Read(c.Call)
	} else if c.isRecursive() {
		err = errors.New("--recursive needs a CID")
	}
	if err != nil {
		return err
	}
	result, err := c.awaitReceipts(list.CIDs)
	switch {
	case err != nil:
		return errors.Join(list.Bad, c.explainWait(c.nameKeys(list.CIDs, err)))
	case list.Bad != nil:
		return fmt.Errorf("%w\nthe rest is done: %s announced", list.Bad, format.CountCIDs(int64(result.Total)))
	}
	result.Done, result.Remaining = true, 0
	if len(list.CIDs) == 0 {
		result.Destinations, result.Warning = awaitedDestinations(c.provider.Reports()), c.walkWarning()
	}
	return cmds.EmitOnce(c.Res, &result)
}

func (c call) isRecursive() bool {
	recursive, _ := c.Req.Options[recursiveOption].(bool)
	return recursive
}

// walkWarning names the first source that the last walk passed over.
func (c call) walkWarning() string {
	failure := c.provider.Health().WalkError
	sources := slices.DeleteFunc(c.provider.SetAside(), func(a provider.SetAside) bool { return a.Destination != "" })
	switch {
	case failure == "" && len(sources) == 0:
		return ""
	case !c.mayKnowFiles():
		failure = "see 'ipfs provide stat'"
	case failure == "":
		failure = fmt.Sprintf("%s: %s; see 'ipfs provide stat'", sources[0].Subject, sources[0].Cause)
	}
	return "the last walk of Provide.Strategy could not read everything, so the queue may have lacked CIDs: " + failure
}

func (c call) awaitReceipts(roots []cid.Cid) (state waitEvent, err error) {
	var keys []multihash.Multihash
	if len(roots) > 0 {
		if keys, err = c.keysToAwait(roots, &state); err != nil || len(keys) == 0 {
			return state, err
		}
	} else if err := c.tracker.CatchUp(c.Req.Context); err != nil {
		return state, fmt.Errorf("queueing new pins and changes of MFS: %w", err)
	} else if err := c.tracker.AwaitWalk(c.Req.Context); err != nil {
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
		// A client that has gone ends the request's context, and so the wait.
		_ = c.Res.Emit(&waitEvent{Total: state.Total, Remaining: remaining, Skipped: state.Skipped})
	})
	return state, err
}

// keysToAwait returns the distinct keys that this node announces of the roots, or of
// their DAGs. It notes in state how many it leaves out, and who gets the others.
func (c call) keysToAwait(roots []cid.Cid, state *waitEvent) (awaited []multihash.Multihash, err error) {
	var keys []multihash.Multihash
	if err := c.eachBlock(roots, func(id cid.Cid) { keys = append(keys, id.Hash()) }); err != nil {
		return nil, err
	}
	slices.SortFunc(keys, func(a, b multihash.Multihash) int { return bytes.Compare(a, b) })
	keys = slices.CompactFunc(keys, func(a, b multihash.Multihash) bool { return bytes.Equal(a, b) })
	isRoot := make(map[string]bool, len(roots))
	for _, root := range roots {
		isRoot[string(root.Hash())] = true
	}

	gets := map[string]bool{}
	for batch := range slices.Chunk(keys, statusBatch) {
		statuses, err := c.statuses(batch)
		if err != nil {
			return nil, err
		}
		for i, key := range batch {
			switch {
			case !isUnknown(statuses[i]):
				awaited = append(awaited, key)
				noteAwaited(gets, statuses[i])
			case isRoot[string(key)] || slices.ContainsFunc(statuses[i], isNotStored):
				return nil, &provider.NotProvidedError{Key: key}
			default:
				state.Skipped++
			}
		}
	}
	reports := c.provider.Reports()
	for _, report := range reports {
		if gets[report.Name] {
			state.Destinations = append(state.Destinations, report.Name)
		}
	}
	if len(awaited) == 0 {
		state.Destinations = awaitedDestinations(reports)
	}
	return awaited, nil
}

// noteAwaited marks the mandatory destinations that get a key, or else all that do.
func noteAwaited(gets map[string]bool, statuses []provider.KeyStatus) {
	anyMandatory := slices.ContainsFunc(statuses, func(s provider.KeyStatus) bool { return s.Mandatory && !isLeftOut(s) })
	for _, s := range statuses {
		if !isLeftOut(s) && (s.Mandatory || !anyMandatory) {
			gets[s.Destination] = true
		}
	}
}

// eachBlock leaves out identity CIDs, which need no announcement.
func (c call) eachBlock(roots []cid.Cid, visit func(cid.Cid)) error {
	for _, root := range roots {
		if c.isRecursive() {
			if err := c.content.EachInDAG(c.Req.Context, root, visit); err != nil {
				return fmt.Errorf("reading the DAG of %s: %w", root, c.withoutPath(err))
			}
		} else if !strategy.IsIdentity(root) {
			visit(root)
		}
	}
	return nil
}

// nameKeys puts the user's CIDs into an error that knows only multihashes.
func (c call) nameKeys(roots []cid.Cid, err error) error {
	if missing, ok := errors.AsType[*provider.NotProvidedError](err); ok {
		id := c.cidOf(roots, missing.Key)
		reason, err := c.whyNotCovered(id)
		if err != nil {
			return err
		}
		return fmt.Errorf("%s is %w: %s", id, provider.ErrNotProvided, reason)
	}
	if refusal, ok := errors.AsType[*provider.RefusedError](err); ok && len(refusal.Keys) > 0 {
		return withCID(c.cidOf(roots, refusal.Keys[0]), err)
	}
	return err
}

// cidOf returns the key as the roots or their DAGs have it, or else as a raw CID.
func (c call) cidOf(roots []cid.Cid, key multihash.Multihash) cid.Cid {
	if i := slices.IndexFunc(roots, func(root cid.Cid) bool { return bytes.Equal(root.Hash(), key) }); i >= 0 {
		return roots[i]
	}
	found := cid.NewCidV1(cid.Raw, key)
	_ = c.eachBlock(roots, func(id cid.Cid) { // the raw CID serves if a DAG cannot be read
		if bytes.Equal(id.Hash(), key) {
			found = id
		}
	})
	return found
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

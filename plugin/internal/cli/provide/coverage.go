package provide

import (
	"errors"
	"fmt"
	"slices"

	"github.com/ipfs/go-cid"
	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/config"
	corecommands "github.com/ipfs/kubo/core/commands"
	"github.com/ipfs/kubo/core/commands/cmdenv"
	"github.com/ipfs/kubo/core/commands/cmdutils"
	"github.com/multiformats/go-multihash"

	"herald/plugin/internal/fxgraph"
	"herald/plugin/internal/strategy"
	"herald/provider"
)

// statusBatch bounds the statuses that are held in memory at a time.
const statusBatch = 1 << 14

// needsHerald says why a command that has no stock form cannot run on this node.
func needsHerald(_ *cmds.Request, _ cmds.ResponseEmitter, env cmds.Environment) error {
	node, err := cmdenv.GetNode(env)
	if err != nil {
		return err
	}
	if !node.IsOnline {
		return corecommands.ErrNotOnline
	}
	cfg, err := node.Repo.Config()
	if err != nil {
		return err
	}
	switch {
	case !cfg.Provide.Enabled.WithDefault(config.DefaultProvideEnabled):
		return errors.New("this node announces nothing: Provide.Enabled is false")
	case !cfg.Provide.DHT.SweepEnabled.WithDefault(config.DefaultProvideDHTSweepEnabled):
		return errors.New("the legacy provider keeps no receipts: set Provide.DHT.SweepEnabled to true and restart the daemon")
	}
	return errors.New("the sweeping provider is not running: Routing.Type gives it nowhere to announce to, or the daemon was not restarted after a change to Provide")
}

func parseCIDs(args []string) ([]cid.Cid, error) {
	cids := make([]cid.Cid, len(args))
	for i, arg := range args {
		var err error
		if cids[i], err = cmdutils.CidFromArg(arg); err != nil {
			return nil, fmt.Errorf("invalid CID %q: %w", arg, err)
		}
	}
	return cids, nil
}

func isIdentity(c cid.Cid) bool { return c.Prefix().MhType == multihash.IDENTITY }

func isNotCovered(status provider.KeyStatus) bool { return status.State == provider.StateNotCovered }

// unknownKeys returns the keys that the provider does not have.
func (c call) unknownKeys(keys []multihash.Multihash) ([]multihash.Multihash, error) {
	return c.keysWhere(keys, isUnknown)
}

func (c call) keysWhere(keys []multihash.Multihash, wanted func([]provider.KeyStatus) bool) (found []multihash.Multihash, err error) {
	for batch := range slices.Chunk(keys, statusBatch) {
		statuses, err := c.provider.Status(c.Req.Context, batch)
		if err != nil {
			return nil, err
		}
		for i, key := range batch {
			if wanted(statuses[i]) {
				found = append(found, key)
			}
		}
	}
	return found, nil
}

func isUnknown(statuses []provider.KeyStatus) bool {
	return !slices.ContainsFunc(statuses, func(s provider.KeyStatus) bool { return !isNotCovered(s) })
}

// isIdle tells a key that is neither announced nor on its way.
func isIdle(statuses []provider.KeyStatus) bool {
	return isUnknown(statuses) || slices.ContainsFunc(statuses, func(s provider.KeyStatus) bool {
		return s.Mandatory && s.State == provider.StateScheduled
	})
}

// announceable leaves out the keys that a walk would.
func announceable(keys []multihash.Multihash) []multihash.Multihash {
	return slices.DeleteFunc(slices.Clone(keys), func(key multihash.Multihash) bool { return provider.ValidateKey(key) != nil })
}

// awaitingWalk returns the set of those unknown keys that the next walk of the
// strategy will bring. Under "pinned", these are most blocks of a new pin.
func (c call) awaitingWalk(roots []cid.Cid, unknown []multihash.Multihash) (map[string]bool, error) {
	if unknown = announceable(unknown); len(unknown) == 0 || c.settings.Provider.Interval == 0 {
		return nil, nil
	}
	selected, err := strategy.Selected(c.Req.Context, c.content(), c.settings.Strategy, roots, unknown)
	if err != nil {
		return nil, fmt.Errorf("reading what Provide.Strategy covers: %w", err)
	}
	return selected, nil
}

// queueRecent queues now what the next walk would bring of new pins and of MFS.
func (c call) queueRecent() error {
	herald, running := fxgraph.Running(c.Node)
	if !running || c.settings.Provider.Interval == 0 {
		return nil
	}
	err := herald.Recent.Hand(c.Req.Context, c.content(), c.settings.Strategy, statusBatch, func(keys []multihash.Multihash) error {
		idle, err := c.keysWhere(announceable(keys), isIdle)
		if err != nil {
			return err
		}
		return c.provider.StartProviding(false, idle...)
	})
	if err != nil {
		return fmt.Errorf("queueing new content that Provide.Strategy covers: %w", err)
	}
	return nil
}

func (c call) content() strategy.Content {
	return strategy.Content{Blockstore: c.Node.Blockstore, Pinner: c.Node.Pinning, MFS: c.Node.FilesRoot}
}

// whyNotCovered explains a CID that neither the provider nor the next walk has.
func (c call) whyNotCovered(id cid.Cid) (string, error) {
	if isIdentity(id) {
		return "an identity CID holds its content and needs no provider", nil
	}
	if refusal := provider.ValidateKey(id.Hash()); refusal != nil {
		return refusal.Error(), nil //nolint:nilerr // the refusal is the answer
	}
	held, err := c.Node.Blockstore.Has(c.Req.Context, id)
	switch {
	case err != nil:
		return "", err
	case !held:
		return "its block is not stored on this node", nil
	case c.settings.Provider.Interval == 0:
		return "Provide.DHT.Interval is 0, so only new content is announced (see 'ipfs provide once')", nil
	}
	return "Provide.Strategy does not cover it (see 'ipfs provide once')", nil
}

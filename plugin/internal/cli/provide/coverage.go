package provide

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ipfs/go-cid"
	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/config"
	corecommands "github.com/ipfs/kubo/core/commands"
	"github.com/ipfs/kubo/core/commands/cmdenv"
	"github.com/multiformats/go-multihash"

	"herald/configschema"
	"herald/plugin/internal/cli/middleware"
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

func cannotServe(err error) bool {
	return errors.Is(err, provider.ErrNotStored) || errors.Is(err, provider.ErrDenied)
}

// mayKnowFiles is false for a token that cannot list the files behind --nocopy.
func (c call) mayKnowFiles() bool { return middleware.Require(c.Req, c.Env, "filestore ls") == nil }

func (c call) withoutPath(err error) error {
	if file, ok := errors.AsType[strategy.FileError](err); ok && !c.mayKnowFiles() {
		return errors.New(strings.ReplaceAll(err.Error(), file.Path, configschema.Hidden))
	}
	return err
}

// withCID names the user's CID in a failure to announce it. The provider knows only
// multihashes, and so names a raw CID or none.
func withCID(id cid.Cid, err error) error {
	if err == nil {
		return nil
	}
	if raw := cid.NewCidV1(cid.Raw, id.Hash()).String(); strings.Contains(err.Error(), raw) {
		return errors.New(strings.ReplaceAll(err.Error(), raw, id.String()))
	}
	return fmt.Errorf("%w (announcing %s)", err, id)
}

func isLeftOut(status provider.KeyStatus) bool {
	return status.State == provider.StateNotCovered || status.State == provider.StateDenied
}

// isUnknown tells a key that no destination gets.
func isUnknown(statuses []provider.KeyStatus) bool {
	return !slices.ContainsFunc(statuses, func(s provider.KeyStatus) bool { return !isLeftOut(s) })
}

// StatusOf returns what `provide status` knows of a key.
func StatusOf(c middleware.Call, herald *fxgraph.Provider, key multihash.Multihash) ([]provider.KeyStatus, error) {
	statuses, err := newCall(c, herald).statuses([]multihash.Multihash{key})
	if err != nil {
		return nil, err
	}
	return statuses[0], nil
}

// statuses returns where the keys stand, once the provider has been given those of
// them that a strategy covers.
func (c call) statuses(keys []multihash.Multihash) ([][]provider.KeyStatus, error) {
	ctx := c.Req.Context
	settled := c.settings.Provider.Interval == 0 || c.tracker.Settled()
	statuses, err := c.provider.Status(ctx, keys)
	if err != nil {
		return nil, err
	}
	var places []int
	var lacking []multihash.Multihash
	for i, key := range keys {
		if slices.ContainsFunc(statuses[i], mayYetBeCovered) && provider.ValidateKey(key) == nil {
			places, lacking = append(places, i), append(lacking, key)
		}
	}
	if len(lacking) == 0 {
		return statuses, nil
	}
	if err = c.tracker.CatchUp(ctx); err == nil && !settled {
		err = c.tracker.Seek(ctx, lacking)
	}
	if err != nil {
		return nil, fmt.Errorf("reading what the provide strategy covers: %w", err)
	}
	again, err := c.provider.Status(ctx, lacking)
	for i := range again {
		statuses[places[i]] = again[i]
	}
	return statuses, err
}

// Of the keys that are not covered, the provider gives a cause for those that the
// node does not have.
func isNotStored(s provider.KeyStatus) bool {
	return s.State == provider.StateNotCovered && s.Cause != ""
}
func mayYetBeCovered(s provider.KeyStatus) bool {
	return s.State == provider.StateNotCovered && s.Cause == ""
}

// whyNotCovered explains a CID that no destination gets.
func (c call) whyNotCovered(id cid.Cid) (string, error) {
	if strategy.IsIdentity(id) {
		return "an identity CID holds its content and needs no provider", nil
	}
	if refusal := provider.ValidateKey(id.Hash()); refusal != nil {
		return refusal.Error(), nil //nolint:nilerr // the refusal is the answer
	}
	switch err := c.content.Stored(c.Req.Context, id.Hash()); {
	case cannotServe(err):
		return c.withoutPath(err).Error(), nil
	case err != nil:
		return "", err
	case c.settings.Provider.Interval == 0:
		return "Provide.DHT.Interval is 0, so only new content is announced (see 'ipfs provide once')", nil
	case c.routersHaveStrategies():
		return "no router's Strategy covers it (see 'ipfs provide once')", nil
	}
	return "Provide.Strategy does not cover it (see 'ipfs provide once')", nil
}

func (c call) routersHaveStrategies() bool {
	return !slices.Equal(c.provider.Strategies(), []string{strategy.Name(c.settings.Strategy)})
}

package provide

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"strings"
	"sync"

	"github.com/ipfs/go-cid"
	logging "github.com/ipfs/go-log/v2"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core"
	kbucket "github.com/libp2p/go-libp2p-kbucket"
	routinghelpers "github.com/libp2p/go-libp2p-routing-helpers"
	"golang.org/x/sync/errgroup"

	"herald/plugin/internal/fxgraph"
	"herald/plugin/internal/kubocompat"
	"herald/plugin/internal/strategy"
	"herald/provider"
)

const (
	fastRootOption = "fast-provide-root"
	fastDAGOption  = "fast-provide-dag"
	fastWaitOption = "fast-provide-wait"
	toFilesOption  = "to-files"
	flushOption    = "flush"

	// awaitedRoots is how many of a command's roots wait for receipts at a time.
	awaitedRoots = 16
)

// kuboLog is where Kubo reports on the --fast-provide options, and so where scripts look.
var kuboLog = logging.Logger("core/commands/cmdenv")

// queueChanges has what a command has pinned or put into MFS queued.
func queueChanges(c call) error {
	return c.NextThen(func() error {
		if c.writesToMFS() {
			c.tracker.TouchMFS()
		}
		switch flush, given := c.Req.Options[flushOption].(bool); {
		case given && !flush: // more writes follow, which reading MFS would slow down
		case c.settings.Provider.Interval == 0: // no walk would find the keys after a crash
			return c.tracker.CatchUp(c.Req.Context)
		default:
			c.tracker.Wake()
		}
		return nil
	})
}

func (c call) writesToMFS() bool {
	_, toFiles := c.Req.Options[toFilesOption].(string)
	return toFiles || len(c.Req.Path) > 0 && c.Req.Path[0] == "files"
}

// noteRemovals serves a command that deletes blocks behind the blockstore's back.
func noteRemovals(c call) error {
	for _, option := range []string{"remove-bad-blocks", "drop", "heal"} {
		if removes, _ := c.Req.Options[option].(bool); removes {
			defer c.tracker.Removed()
		}
	}
	return c.Next()
}

// fastProvide sends the roots of a command through the provider, ahead of any
// backlog. Kubo would give each a DHT look-up of its own, outside the connection
// budget and without receipts. With --fast-provide-dag it would also announce the
// whole DAG, whether or not the strategy covers it.
func fastProvide(c call) error {
	cfg, err := c.Node.Repo.Config()
	if err != nil {
		return err
	}
	wait := c.flag(fastWaitOption, cfg.Import.FastProvideWait, config.DefaultFastProvideWait)
	wholeDAG := c.flag(fastDAGOption, cfg.Import.FastProvideDAG, config.DefaultFastProvideDAG)
	// Without walks the DAG is read before the reply in any case, and here that shows as progress.
	readsDAG := wholeDAG || c.settings.Provider.Interval == 0
	roots := &rootSet{}
	if !wholeDAG && !c.flag(fastRootOption, cfg.Import.FastProvideRoot, config.DefaultFastProvideRoot) {
		if !readsDAG {
			return c.Next()
		}
		return c.notingPins(roots).NextThen(func() error { return c.readPins(roots.take()) })
	}
	c = c.notingPins(roots)
	// Kubo then does no more than name a root, and does so before it replies.
	c.Req.Options = maps.Clone(c.Req.Options)
	c.Req.Options[fastRootOption], c.Req.Options[fastDAGOption], c.Req.Options[fastWaitOption] = true, false, true
	c.Call, err = c.WithNode(func(view *core.IpfsNode) {
		view.DHTClient = rootRouter{provide: func(_ context.Context, root cid.Cid) error {
			roots.add(root, false)
			return nil
		}}
		if c.routersHaveStrategies() {
			shown := *cfg // a router may want a root that Provide.Strategy does not
			shown.Provide.Strategy = config.NewOptionalString("all")
			view.Repo = kubocompat.ShowConfig(view.Repo, &shown)
		}
	})
	if err != nil {
		return err
	}
	return c.NextThen(func() error {
		if err := c.sendRoots(roots.take(), wait, readsDAG); err != nil {
			return fmt.Errorf("fast-provide: %w", err)
		}
		return nil
	})
}

// pinsFirst does the same for the commands that pin and have no fast-provide options.
func pinsFirst(c call) error {
	cfg, err := c.Node.Repo.Config()
	if err != nil {
		return err
	}
	if !cfg.Import.FastProvideRoot.WithDefault(config.DefaultFastProvideRoot) {
		return c.Next()
	}
	roots := &rootSet{}
	return c.notingPins(roots).NextThen(func() error { return c.sendRoots(roots.take(), false, false) })
}

func (c call) flag(option string, setting config.Flag, fallback bool) bool {
	value, given := c.Req.Options[option].(bool)
	return config.ResolveBoolFromConfig(value, given, setting, fallback)
}

// notingPins returns the call with a request of its own, whose pins count as
// roots. Kubo names only the last of `add a b c`.
func (c call) notingPins(roots *rootSet) call {
	req := *c.Req
	req.Context = strategy.OnPin(req.Context, func(root cid.Cid) { roots.add(root, true) })
	c.Req = &req
	return c
}

// sendRoots sends each root to the destinations whose strategy covers it.
func (c call) sendRoots(roots map[cid.Cid]bool, wait, wholeDAG bool) error {
	ctx := context.WithoutCancel(c.Req.Context) // a command that timed out has still pinned
	var sends errgroup.Group
	sends.SetLimit(awaitedRoots)
	for root, isPinned := range roots {
		set, key := c.tracker.ForRoot(isPinned, c.writesToMFS()), root.Hash()
		if set == 0 || strategy.IsIdentity(root) || !wait && provider.ValidateKey(key) != nil {
			continue
		}
		sends.Go(func() error {
			// Kubo also names the root of --only-hash, and that of a CAR which lacks it.
			if err := c.content.Stored(ctx, key); cannotServe(err) {
				return nil
			}
			if err := c.provider.Keep(set, key); err != nil {
				return err
			}
			if wait {
				return inKubosWords(root, c.announce(c.Req.Context, set, root))
			}
			kuboLog.Debugw("fast-provide-root: providing asynchronously", "cid", root)
			c.provider.PrioritizeFor(set, key)
			return nil
		})
	}
	var err error
	if wholeDAG {
		err = c.readPins(roots)
	}
	return errors.Join(err, sends.Wait())
}

// readPins queues what the strategies cover of the roots that were pinned.
func (c call) readPins(roots map[cid.Cid]bool) error {
	var pins []cid.Cid
	for root, isPinned := range roots {
		if isPinned {
			pins = append(pins, root)
		}
	}
	if len(pins) == 0 {
		return nil
	}
	tally, err := c.tracker.ReadPins(c.Req.Context, c.Node.Blockstore, pins)
	kuboLog.Infow("fast-provide-dag: finished", "providedCIDs", tally.Keys, "skippedBranches", tally.Skipped)
	return err
}

// inKubosWords logs a root's failure as Kubo does, and starts it with Kubo's text
// for a node without DHT peers, which scripts match. A destination's problem
// reaches here only as text.
func inKubosWords(root cid.Cid, err error) error {
	if err == nil {
		return nil
	}
	kuboLog.Warnw("fast-provide-root: sync provide failed", "cid", root, "error", err)
	if strings.Contains(err.Error(), "no DHT server is known") {
		return fmt.Errorf("%w: %w", kbucket.ErrLookupFailure, err)
	}
	return err
}

// announce returns on a root's receipts from the destinations with those strategies.
func (c call) announce(ctx context.Context, set provider.StrategySet, root cid.Cid) (err error) {
	if tree, custom := fxgraph.Tree(c.Node); custom {
		err = tree.AnnounceFor(ctx, c.provider, set, root.Hash())
	} else {
		err = c.provider.AnnounceFor(ctx, set, root.Hash())
	}
	return withCID(root, err)
}

// rootSet gathers the distinct roots of one command, and whether it pinned each.
type rootSet struct {
	mu    sync.Mutex
	roots map[cid.Cid]bool
}

func (s *rootSet) add(root cid.Cid, isPinned bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.roots == nil {
		s.roots = map[cid.Cid]bool{}
	}
	s.roots[root] = s.roots[root] || isPinned
}

func (s *rootSet) take() (roots map[cid.Cid]bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	roots, s.roots = s.roots, nil
	return roots
}

// rootRouter stands in for the DHT client in commands that only provide with it.
type rootRouter struct {
	routinghelpers.Null
	provide func(context.Context, cid.Cid) error
}

func (r rootRouter) Provide(ctx context.Context, root cid.Cid, _ bool) error {
	return r.provide(ctx, root)
}

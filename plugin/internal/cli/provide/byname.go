package provide

import (
	"context"
	"fmt"
	"io"

	"github.com/ipfs/boxo/files"
	"github.com/ipfs/go-cid"
	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/core/node"
	"github.com/multiformats/go-multihash"

	"herald/plugin/internal/cli/cidlist"
	"herald/plugin/internal/cli/middleware"
	"herald/plugin/internal/fxgraph"
	"herald/plugin/internal/strategy"
)

// DeclareOnceOptions adds --router to `provide once`.
func DeclareOnceOptions(command *cmds.Command) {
	command.Options = append(command.Options, cmds.StringOption(routerOption, "Announce to this router alone."))
}

// refuseRouter fails --router where Herald's provider does not run.
func refuseRouter(c middleware.Call) error {
	_, given := c.Req.Options[routerOption]
	if _, running := fxgraph.Running(c.Node); given && !running {
		return needsHerald(c.Req, c.Res, c.Env)
	}
	return c.Next()
}

func provideOnce(c call) error {
	asked := askedByName{DHTProvider: c.Node.Provider, call: c}
	if _, given := c.Req.Options[routerOption]; given {
		report, err := c.chooseReport(c.provider.Reports())
		if err != nil {
			return err
		}
		asked.destination = report.Name
	}
	return c.withPastedCIDs(func(view *core.IpfsNode) { view.Provider = asked })
}

// announceRoots serves `routing provide`, which returns once its CIDs are held.
func announceRoots(c call) error {
	return c.withPastedCIDs(func(view *core.IpfsNode) {
		view.Provider = askedByName{DHTProvider: view.Provider, call: c}
		view.DHTClient = rootRouter{provide: c.announceByName}
	})
}

func (c call) announceByName(ctx context.Context, root cid.Cid) (err error) {
	if strategy.IsIdentity(root) {
		return nil
	}
	if err := c.refuseUnservable(root); err != nil {
		return err
	}
	if tree, custom := fxgraph.Tree(c.Node); custom {
		err = tree.Announce(ctx, c.provider, root.Hash())
	} else {
		err = c.provider.Announce(ctx, root.Hash())
	}
	return withCID(root, err)
}

// refuseUnservable adds to Kubo's test that a block is stored, which knows nothing
// of denylists or of the files behind --nocopy.
func (c call) refuseUnservable(id cid.Cid) error {
	if err := c.content.Stored(c.Req.Context, id.Hash()); cannotServe(err) {
		return fmt.Errorf("cannot provide %s: %w", id, c.withoutPath(err))
	}
	return nil
}

// askedByName is the provider as the commands see it that announce what they are told.
type askedByName struct {
	node.DHTProvider
	call call
	// destination is empty for all.
	destination string
}

func (a askedByName) StartProviding(force bool, keys ...multihash.Multihash) error {
	keys, err := a.check(keys)
	if err != nil {
		return err
	}
	return a.DHTProvider.StartProviding(force, keys...)
}

func (a askedByName) ProvideOnce(keys ...multihash.Multihash) error {
	keys, err := a.check(keys)
	switch {
	case err != nil:
		return err
	case a.destination != "":
		return a.call.provider.ProvideOnceTo(a.destination, keys...)
	}
	return a.DHTProvider.ProvideOnce(keys...)
}

// check leaves out identity multihashes, and fails for a block that cannot be served.
func (a askedByName) check(keys []multihash.Multihash) (wanted []multihash.Multihash, err error) {
	for _, key := range keys {
		if id := cid.NewCidV1(cid.Raw, key); !strategy.IsIdentity(id) {
			if err := a.call.refuseUnservable(id); err != nil {
				return nil, err
			}
			wanted = append(wanted, key)
		}
	}
	return wanted, nil
}

// withPastedCIDs runs Kubo's command on an altered node, and feeds it the CIDs that
// cidlist reads, one at a time as they arrive.
func (c call) withPastedCIDs(alter func(view *core.IpfsNode)) error {
	plain, feed := io.Pipe()
	defer func() { _ = plain.Close() }()
	badEntries := make(chan error, 1)
	go func(c call) {
		// Paths are followed through any block, and no server recovers for this goroutine.
		defer func() {
			if cause := recover(); cause != nil {
				err := fmt.Errorf("internal error: %v", cause)
				badEntries <- err
				feed.CloseWithError(err)
			}
		}()
		bad, err := cidlist.Each(c.Call, func(id cid.Cid) error {
			if has, _ := c.Node.Blockstore.Has(c.Req.Context, id); has {
				if err := c.refuseUnservable(id); err != nil {
					return err // here it is named as the user wrote it
				}
			}
			_, err := fmt.Fprintln(feed, id)
			return err
		})
		badEntries <- bad
		feed.CloseWithError(err)
	}(c)

	c.Req = &cmds.Request{
		Context: c.Req.Context, Root: c.Req.Root, Command: c.Req.Command, Path: c.Req.Path, Options: c.Req.Options,
		Files: files.NewMapDirectory(map[string]files.Node{"cids": files.NewReaderFile(plain)}),
	}
	if err := c.Req.Command.CheckArguments(c.Req); err != nil {
		return err
	}
	if err := c.NextWith(alter); err != nil {
		return err
	}
	return <-badEntries
}

package tree

import (
	"context"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"

	"herald/configschema"
	"herald/routers/internal/finder"
	"herald/routers/internal/group"
)

// otherRecordWait is how long the tree may look for a newer record than one that
// a router beside it has finished with.
const otherRecordWait = time.Second

// Beside returns the tree in parallel with routers from outside the config, such
// as IPNS over pubsub. Their failures are ignored. The result closes nothing.
func (t *Tree) Beside(others ...routing.Routing) routing.Routing {
	if len(others) == 0 {
		return t
	}
	always := func(configschema.Method) bool { return true }
	members := []group.Member{{Name: "custom", Router: t, Serves: always}}
	for _, other := range others {
		members = append(members, group.Member{Router: other, Serves: always, IgnoreErrors: true, Unawaited: true})
	}
	b := &beside{all: group.Parallel(group.Config{Members: members, RecordWait: otherRecordWait}), tree: t}
	b.Routing = finder.Over(b)
	return b
}

type beside struct {
	finder.Routing
	all  *group.All
	tree *Tree
}

func (b *beside) Bootstrap(ctx context.Context) error {
	for _, other := range b.all.Members[1:] {
		if err := other.Router.Bootstrap(ctx); err != nil {
			log.Debugf("bootstrapping a router beside the tree: %v", err)
		}
	}
	return b.tree.Bootstrap(ctx)
}

func (b *beside) Providers(ctx context.Context, key cid.Cid, count int, found func(peer.AddrInfo)) error {
	ctx, full := context.WithCancel(ctx)
	defer full()
	return b.all.Providers(ctx, key, count, finder.Distinct(count, full, found))
}

func (b *beside) Peer(ctx context.Context, id peer.ID, found func(peer.AddrInfo)) error {
	return b.all.Peer(ctx, id, found)
}

func (b *beside) Values(ctx context.Context, query finder.Query, found func([]byte)) error {
	return b.all.Values(ctx, query, finder.Newer(b.tree.validator, query.Key, found))
}

func (b *beside) PutValue(ctx context.Context, key string, value []byte, options ...routing.Option) error {
	return b.tree.explain(configschema.PutIPNS, b.all.PutValue(ctx, key, value, options...))
}

func (b *beside) Provide(ctx context.Context, key cid.Cid, announce bool) error {
	return b.tree.explain(configschema.Provide, b.all.Provide(ctx, key, announce))
}

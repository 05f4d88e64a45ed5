package tree

import (
	"context"
	"sync/atomic"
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
// as IPNS over pubsub. Their failures are ignored, and where one of them
// takes or has a record, the tree's failure is only a warning. The result closes
// nothing.
func (t *Tree) Beside(others ...routing.Routing) routing.Routing {
	if len(others) == 0 {
		return t
	}
	b := &beside{tree: t, others: others}
	b.Routing = finder.Over(b)
	return b
}

type beside struct {
	finder.Routing
	tree   *Tree
	others []routing.Routing
}

// all returns the group for one call, and a flag that is set once a router beside
// the tree has taken or found a record.
func (b *beside) all() (*group.All, *atomic.Bool) {
	always := func(configschema.Method) bool { return true }
	members, helped := []group.Member{{Name: "custom", Router: b.tree, Serves: always}}, new(atomic.Bool)
	for _, other := range b.others {
		members = append(members, group.Member{Router: other, Serves: always, IgnoreErrors: true, Unawaited: true, Answered: helped})
	}
	return group.Parallel(group.Config{Members: members, RecordWait: otherRecordWait}), helped
}

// excuse turns the tree's failure into a warning if another router did the work.
func excuse(ctx context.Context, err error, helped *atomic.Bool) error {
	if !finder.Failed(err) || !helped.Load() {
		return err
	}
	log.Warnf("a router beside Routing.Routers, such as pubsub, has the record, but %v", err)
	finder.Warn(ctx, err)
	return nil
}

func (b *beside) Bootstrap(ctx context.Context) error {
	for _, other := range b.others {
		if err := other.Bootstrap(ctx); err != nil {
			log.Debugf("bootstrapping a router beside the tree: %v", err)
		}
	}
	return b.tree.Bootstrap(ctx)
}

func (b *beside) Providers(ctx context.Context, key cid.Cid, count int, found func(peer.AddrInfo)) error {
	ctx, full := context.WithCancel(ctx)
	defer full()
	all, _ := b.all()
	return all.Providers(ctx, key, count, finder.Distinct(count, full, found))
}

func (b *beside) Peer(ctx context.Context, id peer.ID, found func(peer.AddrInfo)) error {
	all, _ := b.all()
	return all.Peer(ctx, id, found)
}

func (b *beside) Values(ctx context.Context, query finder.Query, found func([]byte)) error {
	all, helped := b.all()
	return excuse(ctx, all.Values(ctx, query, finder.Newer(b.tree.validator, query.Key, found)), helped)
}

func (b *beside) PutValue(ctx context.Context, key string, value []byte, options ...routing.Option) error {
	all, helped := b.all()
	return b.tree.explain(configschema.PutIPNS, excuse(ctx, all.PutValue(ctx, key, value, options...), helped))
}

func (b *beside) Provide(ctx context.Context, key cid.Cid, announce bool) error {
	all, _ := b.all()
	return b.tree.explain(configschema.Provide, all.Provide(ctx, key, announce))
}

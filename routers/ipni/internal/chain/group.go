package chain

import (
	"context"
	"slices"

	"github.com/multiformats/go-multihash"
)

const (
	// A stamp with a sixteenth of a context's keys gets contexts of its own.
	// Smaller ones share, or a trickle of keys would make an advertisement each.
	ownContextShare = 16
	// A file or directory with a 128th of a context's keys gets contexts of its own.
	// At the default size, that is where its keys far outweigh an advertisement.
	wholeDAGShare = 128
	// One head is written for this many keys or advertisements.
	commitKeys = 1 << 15
	commitAds  = 256
)

// grouper cuts keys, which come in stamp order, into contexts.
type grouper struct {
	limit int
	emit  func([]multihash.Multihash) error

	open  []multihash.Multihash
	stamp uint64
	// earlier counts the open keys that have an earlier stamp.
	earlier int
}

func (g *grouper) add(s stamped) error {
	enough := max(1, g.limit/ownContextShare)
	if s.stamp != g.stamp {
		g.stamp, g.earlier = s.stamp, len(g.open)
		if g.earlier >= enough {
			if err := g.cut(g.earlier); err != nil {
				return err
			}
		}
	}
	g.open = append(g.open, s.key)
	switch {
	case len(g.open) == g.limit:
		return g.cut(g.limit)
	case len(g.open)-g.earlier >= enough:
		return g.cut(g.earlier)
	}
	return nil
}

// cut emits the first n open keys.
func (g *grouper) cut(n int) error {
	if n == 0 {
		return nil
	}
	group := g.open[:n]
	g.open, g.earlier = slices.Clone(g.open[n:]), 0
	return g.emit(group)
}

// list advertises the spool's keys in contexts of at most limit.
func (c *Chain) list(ctx context.Context, keys *spool, limit int) error {
	var groups [][]multihash.Multihash
	held := 0
	commit := func() error {
		if len(groups) == 0 {
			return nil
		}
		err := c.commit(ctx, func(d *draft) error {
			for _, group := range groups {
				if err := d.list(ctx, group); err != nil {
					return err
				}
			}
			return nil
		})
		groups, held = nil, 0
		return err
	}
	err := c.group(ctx, keys, &grouper{limit: limit, emit: func(group []multihash.Multihash) error {
		groups, held = append(groups, group), held+len(group)
		if held < commitKeys && len(groups) < commitAds {
			return nil
		}
		return commit()
	}})
	if err != nil {
		return err
	}
	return commit()
}

// group goes by the links between the blocks where it can, and otherwise by stamp.
func (c *Chain) group(ctx context.Context, keys *spool, g *grouper) error {
	if keys.pages > 0 { // too many to read all their blocks
		if err := keys.drain(ctx, g.add); err != nil {
			return err
		}
		return g.cut(len(g.open))
	}
	sortByStamp(keys.held)
	if c.config.Links == nil {
		return g.addAll(keys.held)
	}
	f, err := newForest(ctx, keys.held, max(1, c.config.ContextSize/wholeDAGShare), c.config.Links)
	if err != nil {
		return err
	}
	rest := f.split()
	for _, together := range append(f.whole, rest[:]...) {
		if err := g.addAll(together); err != nil {
			return err
		}
	}
	return nil
}

// addAll leaves no context open.
func (g *grouper) addAll(keys []stamped) error {
	for _, s := range keys {
		if err := g.add(s); err != nil {
			return err
		}
	}
	return g.cut(len(g.open))
}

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

// list advertises the sorter's keys in contexts of at most limit.
func (c *Chain) list(ctx context.Context, keys *sorter, limit int) error {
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
	g := grouper{limit: limit, emit: func(group []multihash.Multihash) error {
		groups, held = append(groups, group), held+len(group)
		if held < commitKeys && len(groups) < commitAds {
			return nil
		}
		return commit()
	}}
	if err := keys.drain(ctx, g.add); err != nil {
		return err
	}
	if err := g.cut(len(g.open)); err != nil {
		return err
	}
	return commit()
}

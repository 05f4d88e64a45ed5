package chain

import (
	"context"

	"github.com/multiformats/go-multihash"
)

// Link leads from one block of the node's content to another.
type Link struct {
	Key multihash.Multihash
	// Named is set for an entry of a directory.
	Named bool
}

// forest arranges new keys by the links between their blocks. Content is removed
// by the file or the directory, so a context that holds just one is withdrawn
// without publishing any key again.
type forest struct {
	keys   []stamped
	blocks []forestBlock
	// enough keys make a file or directory worth an advertisement of its own.
	enough int
	// whole holds the keys of each of those.
	whole [][]stamped
}

type forestBlock struct {
	children []int32
	// The first block that links to this one is its parent.
	hasParent, named    bool
	hasLinks, directory bool
}

func newForest(ctx context.Context, keys []stamped, enough int, links func(context.Context, multihash.Multihash) []Link) (*forest, error) {
	f := &forest{keys: keys, blocks: make([]forestBlock, len(keys)), enough: enough}
	numbers := make(map[string]int32, len(keys))
	for i, s := range keys {
		numbers[string(s.key)] = int32(i)
	}
	for i := 0; i < len(keys) && ctx.Err() == nil; i++ {
		parent := &f.blocks[i]
		for _, link := range links(ctx, keys[i].key) {
			parent.hasLinks, parent.directory = true, parent.directory || link.Named
			if j, isNew := numbers[string(link.Key)]; isNew && !f.blocks[j].hasParent {
				f.blocks[j].hasParent, f.blocks[j].named = true, link.Named
				parent.children = append(parent.children, j)
			}
		}
	}
	return f, ctx.Err()
}

// split fills whole, and returns the other keys in three kinds that tend to be
// removed at different times.
func (f *forest) split() [3][]stamped {
	var outermost, small, unlinked []stamped
	taken := make([]bool, len(f.keys))
	for i, block := range f.blocks {
		if block.hasParent || !block.hasLinks {
			continue
		}
		keys := f.collect(int32(i), nil, taken)
		if block.directory {
			// Every add leaves a directory around its content, which no pin keeps.
			outermost, keys = append(outermost, keys[0]), keys[1:]
		}
		for _, s := range f.cut(keys, 0) {
			small = append(small, stamped{f.keys[i].stamp, s.key})
		}
	}
	for i, s := range f.keys {
		if !taken[i] {
			unlinked = append(unlinked, s)
		}
	}
	return [...][]stamped{outermost, small, unlinked}
}

// collect appends a block and those under it, apart from what goes to whole.
func (f *forest) collect(i int32, keys []stamped, taken []bool) []stamped {
	start := len(keys)
	keys, taken[i] = append(keys, f.keys[i]), true
	for _, child := range f.blocks[i].children {
		keys = f.collect(child, keys, taken)
	}
	if f.blocks[i].named {
		return f.cut(keys, start)
	}
	return keys
}

// cut moves the keys from start on to whole, if they are enough.
func (f *forest) cut(keys []stamped, start int) []stamped {
	if len(keys)-start < f.enough {
		return keys
	}
	whole := make([]stamped, 0, len(keys)-start)
	for _, s := range keys[start:] {
		whole = append(whole, stamped{key: s.key}) // without stamps, which would part them
	}
	f.whole = append(f.whole, whole)
	return keys[:start]
}

package chain

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/ipfs/go-datastore"
	"github.com/multiformats/go-multihash"
)

const (
	scratchPrefix = "/t"
	// A run takes some 10 MiB while it is gathered. Merging holds a page of each
	// run: 15 MiB for 100 million keys.
	defaultRunSize = 1 << 17
	pageSize       = 256
)

type stamped struct {
	stamp uint64
	key   multihash.Multihash
}

// sorter orders keys by stamp, through the datastore if they are many.
type sorter struct {
	ds      datastore.Batching
	runSize int
	held    []stamped
	// pages counts those of each stored run.
	pages []int
}

func (s *sorter) add(ctx context.Context, key multihash.Multihash, stamp uint64) error {
	// A copy, since a view's key keeps its neighbours in memory.
	s.held = append(s.held, stamped{stamp, slices.Clone(key)})
	if len(s.held) < s.runSize {
		return nil
	}
	s.sortHeld()
	w := writer{ds: s.ds}
	pages := 0
	for page := range slices.Chunk(s.held, pageSize) {
		if err := w.put(ctx, pageKey(len(s.pages), pages), encodePage(page)); err != nil {
			return err
		}
		pages++
	}
	s.pages, s.held = append(s.pages, pages), s.held[:0]
	return w.flush(ctx)
}

func (s *sorter) sortHeld() {
	slices.SortFunc(s.held, func(a, b stamped) int { return cmp.Compare(a.stamp, b.stamp) })
}

// drain visits all keys in order, and deletes the stored runs.
func (s *sorter) drain(ctx context.Context, visit func(stamped) error) error {
	s.sortHeld()
	runs := []*run{{page: s.held}}
	for number, pages := range s.pages {
		r := &run{number: number, pages: pages}
		if err := r.refill(ctx, s.ds); err != nil {
			return err
		}
		runs = append(runs, r)
	}
	for {
		if runs = slices.DeleteFunc(runs, func(r *run) bool { return len(r.page) == 0 }); len(runs) == 0 {
			break
		}
		stamp := slices.MinFunc(runs, func(a, b *run) int { return cmp.Compare(a.page[0].stamp, b.page[0].stamp) }).page[0].stamp
		for _, r := range runs {
			for len(r.page) > 0 && r.page[0].stamp == stamp {
				if err := visit(r.page[0]); err != nil {
					return err
				}
				r.page = r.page[1:]
				if err := r.refill(ctx, s.ds); err != nil {
					return err
				}
			}
		}
	}
	if len(s.pages) == 0 {
		return nil
	}
	return clearScratch(ctx, s.ds)
}

type run struct {
	number, read, pages int
	page                []stamped
}

func (r *run) refill(ctx context.Context, ds datastore.Datastore) error {
	if len(r.page) > 0 || r.read == r.pages {
		return nil
	}
	data, err := ds.Get(ctx, pageKey(r.number, r.read))
	if err != nil {
		return err
	}
	r.read++
	r.page, err = decodePage(data)
	return err
}

func clearScratch(ctx context.Context, ds datastore.Batching) error {
	w := writer{ds: ds}
	if err := eachKey(ctx, ds, scratchPrefix, func(key datastore.Key) error { return w.delete(ctx, key) }); err != nil {
		return err
	}
	return w.flush(ctx)
}

func pageKey(run, page int) datastore.Key {
	return datastore.RawKey(fmt.Sprintf("%s/%06d/%06d", scratchPrefix, run, page))
}

func encodePage(page []stamped) []byte {
	var data []byte
	for _, s := range page {
		data = binary.AppendUvarint(data, s.stamp)
		data = binary.AppendUvarint(data, uint64(len(s.key)))
		data = append(data, s.key...)
	}
	return data
}

var errDamagedPage = errors.New("a page of keys was damaged while they were sorted")

// decodePage returns at least one key, or an error.
func decodePage(data []byte) ([]stamped, error) {
	page := make([]stamped, 0, pageSize)
	for len(data) > 0 || len(page) == 0 {
		stamp, n := binary.Uvarint(data)
		if n <= 0 {
			return nil, errDamagedPage
		}
		size, m := binary.Uvarint(data[n:])
		if m <= 0 || size > uint64(len(data)-n-m) {
			return nil, errDamagedPage
		}
		data = data[n+m:]
		page, data = append(page, stamped{stamp, data[:size:size]}), data[size:]
	}
	return page, nil
}

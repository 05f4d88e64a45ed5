package chain

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	"github.com/multiformats/go-multihash"
)

const (
	spoolPrefix = "/t"
	// defaultMaxHeld keys take some 10 MiB.
	defaultMaxHeld = 1 << 17
	pageSize       = 256
)

type stamped struct {
	stamp uint64
	key   multihash.Multihash
}

// spool gathers keys, and gives them back by stamp. If they are many it stores
// them in pages named by stamp, which the datastore keeps in order.
type spool struct {
	ds      datastore.Batching
	maxHeld int
	held    []stamped
	// pages counts those that are stored.
	pages int
}

func (s *spool) add(ctx context.Context, key multihash.Multihash, stamp uint64) error {
	// A copy, since a view's key keeps its neighbours in memory.
	if s.held = append(s.held, stamped{stamp, slices.Clone(key)}); len(s.held) < s.maxHeld {
		return nil
	}
	return s.store(ctx)
}

func sortByStamp(keys []stamped) {
	slices.SortFunc(keys, func(a, b stamped) int { return cmp.Compare(a.stamp, b.stamp) })
}

func (s *spool) store(ctx context.Context) error {
	sortByStamp(s.held)
	w := writer{ds: s.ds}
	for rest := s.held; len(rest) > 0; s.pages++ {
		stamp, n := rest[0].stamp, 1
		for n < min(len(rest), pageSize) && rest[n].stamp == stamp {
			n++
		}
		name := datastore.RawKey(fmt.Sprintf("%s/%016x/%x", spoolPrefix, stamp, s.pages))
		if err := w.put(ctx, name, encodePage(rest[:n])); err != nil {
			return err
		}
		rest = rest[n:]
	}
	s.held = s.held[:0]
	return w.flush(ctx)
}

// drain visits all keys through the datastore, and deletes the pages.
func (s *spool) drain(ctx context.Context, visit func(stamped) error) error {
	if err := s.store(ctx); err != nil {
		return err
	}
	s.held = nil
	read := 0
	err := eachEntry(ctx, s.ds, query.Query{Prefix: spoolPrefix, Orders: []query.Order{query.OrderByKey{}}}, func(e query.Entry) error {
		page, err := decodePage(e.Value)
		for i := 0; i < len(page) && err == nil; i++ {
			err = visit(page[i])
		}
		read++
		return err
	})
	if err != nil {
		return err
	}
	if read != s.pages { // a read error may end a query as if it were complete
		return errDamagedPage
	}
	return clearSpool(ctx, s.ds)
}

func clearSpool(ctx context.Context, ds datastore.Batching) error {
	return deleteWhere(ctx, ds, spoolPrefix, func(string) bool { return true })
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

var errDamagedPage = errors.New("a page of keys was damaged while they waited to be grouped")

// decodePage returns at least one key, or an error.
func decodePage(data []byte) (page []stamped, err error) {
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

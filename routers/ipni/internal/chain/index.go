package chain

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"slices"
	"strings"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	"github.com/multiformats/go-multihash"

	"herald/provider"
)

const (
	indexPrefix = "/k"
	// 120 bits: no two of a node's keys share them.
	fingerprintBytes = 15
	// A view is ordered by the first 48 bits, which are this many characters.
	positionLength = 8
)

// sortable is base64 with its alphabet in ASCII order.
var sortable = base64.NewEncoding("-0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ_abcdefghijklmnopqrstuvwxyz").WithPadding(base64.NoPadding)

// fingerprint is the datastore key of a key's index entry. It is the start of
// the key's place in the keyspace, so the index is in the order of a view.
type fingerprint string

func fingerprintOf(key multihash.Multihash) fingerprint {
	sum := sha256.Sum256(key)
	return fingerprint(indexPrefix + "/" + sortable.EncodeToString(sum[:fingerprintBytes]))
}

func (f fingerprint) key() datastore.Key { return datastore.RawKey(string(f)) }

func (f fingerprint) position() string {
	return string(f[:min(len(f), len(indexPrefix)+1+positionLength)])
}

// pairing is a key of the view, an entry of the index, or both.
type pairing struct {
	// key is nil if the view lacks it.
	key   multihash.Multihash
	stamp uint64
	print fingerprint
	// indexed says whether there is an entry, and context what it holds.
	indexed bool
	context uint64
}

var errOrder = errors.New("keys did not come in order")

// join reads a view and the index side by side, once each.
func join(ctx context.Context, ds datastore.Datastore, view provider.View, visit func(pairing) error) error {
	results, err := ds.Query(ctx, query.Query{Prefix: indexPrefix, Orders: []query.Order{query.OrderByKey{}}})
	if err != nil {
		return err
	}
	defer results.Close()
	index := indexReader{results: results}
	if err := index.advance(); err != nil {
		return err
	}

	// Keys at one position come in no useful order, so they are sorted here.
	var tied []pairing
	settle := func() error {
		slices.SortFunc(tied, func(a, b pairing) int { return strings.Compare(string(a.print), string(b.print)) })
		for _, p := range tied {
			if err := index.visitBefore(ctx, p.print, visit); err != nil {
				return err
			}
			if index.head.print == p.print {
				p.indexed, p.context = true, index.head.context
				if err := index.advance(); err != nil {
					return err
				}
			}
			if err := visit(p); err != nil {
				return err
			}
		}
		tied = tied[:0]
		return nil
	}
	err = view.Each(ctx, 0, func(key multihash.Multihash, stamp uint64) error {
		p := pairing{key: key, stamp: stamp, print: fingerprintOf(key)}
		if len(tied) > 0 && p.print.position() != tied[0].print.position() {
			if p.print < tied[0].print {
				return errOrder
			}
			if err := settle(); err != nil {
				return err
			}
		}
		tied = append(tied, p)
		return nil
	})
	if err != nil {
		return err
	}
	if err := settle(); err != nil {
		return err
	}
	if err := index.visitBefore(ctx, indexPrefix+"/\xff", visit); err != nil {
		return err
	}
	// A cancelled query may end as if it were complete.
	return ctx.Err()
}

type indexReader struct {
	results query.Results
	// head is not indexed once all have been read.
	head pairing
}

func (r *indexReader) advance() error {
	result, ok := r.results.NextSync()
	switch {
	case !ok:
		r.head = pairing{}
	case result.Error != nil:
		return result.Error
	case fingerprint(result.Key) <= r.head.print:
		return errOrder
	default:
		r.head = pairing{print: fingerprint(result.Key), indexed: true, context: contextNumber(result.Value)}
	}
	return nil
}

func (r *indexReader) visitBefore(ctx context.Context, end fingerprint, visit func(pairing) error) error {
	for r.head.indexed && r.head.print < end {
		if err := errors.Join(ctx.Err(), visit(r.head)); err != nil {
			return err
		}
		if err := r.advance(); err != nil {
			return err
		}
	}
	return nil
}

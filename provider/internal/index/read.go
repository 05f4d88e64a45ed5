package index

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"herald/internal/checksum"
	"herald/provider/internal/keyspace"
)

// located is a key's newest entry, if it is known.
type located struct {
	Entry
	known bool
	// run and ordinal name the entry that has the key's marks in the open walk:
	// its newest when the walk began. run is nil for a key that came later.
	run     *run
	ordinal int
}

// take notes an entry of the key. They come newest first.
func (l *located) take(met *located, marks bool) {
	if !l.known {
		l.known, l.Standing, l.exceptions = true, met.Standing, met.exceptions
	}
	if marks && l.run == nil && met.run.seen != nil {
		l.run, l.ordinal = met.run, met.ordinal
	}
}

// pageReader reads one page of a run at a time. Damage starts a rebuild.
type pageReader struct {
	pageDecoder
	index   *Index
	run     *run
	page    int
	ordinal int // of the next entry
}

func (p *pageReader) load(ctx context.Context, page int) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if p.index.ctx.Err() != nil { // some datastores panic once closed
		return ErrClosed
	}
	body, err := getPart(ctx, p.index.ds, pageKey(p.run.id, page))
	p.pageDecoder, p.page, p.ordinal = pageDecoder{rest: body}, page, p.run.pages[page].before
	if err == nil && p.ended() {
		err = checksum.ErrDamaged
	}
	if err != nil {
		return p.failed(err)
	}
	return nil
}

func (p *pageReader) read(into *located) error {
	if p.next(&into.Entry) != nil || p.ordinal >= p.run.entries {
		return p.failed(checksum.ErrDamaged)
	}
	into.run, into.ordinal = p.run, p.ordinal
	p.ordinal++
	return nil
}

func (p *pageReader) failed(err error) error {
	err = fmt.Errorf("reading %s: %w", pageKey(p.run.id, p.page), err)
	if errors.Is(err, checksum.ErrDamaged) {
		p.index.noteDamage(p.run, err)
	}
	return err
}

// seek completes wanted if the page has its key. It stops before that key's
// position, which the next key may share.
func (p *pageReader) seek(wanted *located, marks bool) error {
	skipped, err := p.skipTo(wanted.Position)
	if err != nil {
		return p.failed(err)
	}
	p.ordinal += skipped
	var met located
	for ahead := *p; !ahead.ended() && ahead.position() == wanted.Position; {
		if err := ahead.read(&met); err != nil {
			return err
		}
		if bytes.Equal(met.Hash, wanted.Hash) {
			wanted.take(&met, marks)
			break
		}
	}
	return nil
}

// find completes each key with its newest entry, reading no page twice. The
// keys are in order of position. To find their marks too, the caller holds writeMu.
func (x *Index) find(ctx context.Context, runs []*run, keys []located, marks bool) error {
	for _, r := range slices.Backward(runs) {
		reader := pageReader{index: x, run: r, page: -1}
		for i := range keys {
			key := &keys[i]
			if key.known && (!marks || key.run != nil || r.seen == nil) {
				continue
			}
			if next := reader.page + 1; next == 0 || next < len(r.pages) && r.pages[next].first <= key.Position {
				if err := reader.load(ctx, r.pageAt(key.Position)); err != nil {
					return err
				}
			}
			if err := reader.seek(key, marks); err != nil {
				return err
			}
		}
	}
	return nil
}

// scope is what a scan reads.
type scope struct {
	within keyspace.Prefix
	// from is the lowest sequence number. Pages numbered lower can go unread,
	// because a shadowing entry is never the older.
	from uint64
	// marks asks for the open walk's marks, for which the caller holds writeMu.
	marks bool
}

// scan visits the newest entry of each key, tombstones too.
func (x *Index) scan(ctx context.Context, runs []*run, scope scope, visit func(*located) error) error {
	var readers []*runReader // newest first
	for _, r := range slices.Backward(runs) {
		reader := &runReader{pageReader: pageReader{index: x, run: r}, scope: scope, nextPage: r.pageAt(scope.within.First)}
		if err := reader.advance(ctx); err != nil {
			return err
		}
		readers = append(readers, reader)
	}
	var lowest located
	for {
		readers = slices.DeleteFunc(readers, func(r *runReader) bool { return r.exhausted })
		if len(readers) == 0 {
			return nil
		}
		lowest = located{Entry: Entry{Key: readers[0].head.Key}}
		for _, reader := range readers[1:] {
			if keyspace.Compare(reader.head.Key, lowest.Key) < 0 {
				lowest.Key = reader.head.Key
			}
		}
		for _, reader := range readers {
			if keyspace.Compare(reader.head.Key, lowest.Key) != 0 {
				continue
			}
			lowest.take(&reader.head, scope.marks)
			if err := reader.advance(ctx); err != nil {
				return err
			}
		}
		if err := visit(&lowest); err != nil {
			return err
		}
	}
}

// runReader yields the entries of a run that a scan asks for.
type runReader struct {
	pageReader
	scope
	nextPage  int
	head      located
	exhausted bool
}

func (r *runReader) advance(ctx context.Context) error {
	for pages := r.run.pages; ; r.nextPage++ {
		for !r.ended() {
			if err := r.read(&r.head); err != nil {
				return err
			}
			if r.within.Contains(r.head.Position) && r.head.combined().Seq >= r.from {
				return nil
			}
		}
		if r.nextPage == len(pages) || pages[r.nextPage].first > r.within.Last() {
			r.exhausted = true
			return nil
		}
		if pages[r.nextPage].maxSeq < r.from {
			continue
		}
		if err := r.load(ctx, r.nextPage); err != nil {
			return err
		}
	}
}

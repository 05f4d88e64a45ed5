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

// located is an entry and where it is stored; run is nil for an unknown key.
type located struct {
	Entry
	run     *run
	ordinal int
}

func unlocated(key keyspace.Key) located { return located{Entry: Entry{Key: key}} }

// pageReader reads one page of a run at a time. Damage starts a rebuild.
type pageReader struct {
	pageDecoder
	store   *Store
	run     *run
	page    int
	ordinal int // of the next entry
}

func (p *pageReader) load(ctx context.Context, page int) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if p.store.ctx.Err() != nil { // some datastores panic once closed
		return ErrClosed
	}
	body, err := getPart(ctx, p.store.ds, pageKey(p.run.id, page))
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
		p.store.noteDamage(p.run, err)
	}
	return err
}

// seek completes wanted if the page has its key. It stops before that key's
// position, which the next key may share.
func (p *pageReader) seek(wanted *located) error {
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
			met.Key = wanted.Key // which does not hold on to the page
			*wanted = met
			break
		}
	}
	return nil
}

// find completes each key with its newest entry, reading no page twice. The
// keys are in order of position.
func (s *Store) find(ctx context.Context, runs []*run, keys []located) error {
	for _, r := range slices.Backward(runs) {
		reader := pageReader{store: s, run: r, page: -1}
		for i := range keys {
			key := &keys[i]
			if key.run != nil {
				continue
			}
			if next := reader.page + 1; next == 0 || next < len(r.pages) && r.pages[next].first <= key.Position {
				if err := reader.load(ctx, r.pageAt(key.Position)); err != nil {
					return err
				}
			}
			if err := reader.seek(key); err != nil {
				return err
			}
		}
	}
	return nil
}

// scan visits the newest entry of each key, tombstones too. Pages stamped
// before `from` can go unread because a shadowing entry is never the older.
func (s *Store) scan(ctx context.Context, runs []*run, within keyspace.Prefix, from uint64, visit func(located) error) error {
	var readers []*runReader // newest first
	for _, r := range slices.Backward(runs) {
		reader := &runReader{pageReader: pageReader{store: s, run: r}, within: within, from: from, nextPage: r.pageAt(within.First)}
		if err := reader.advance(ctx); err != nil {
			return err
		}
		readers = append(readers, reader)
	}
	for {
		readers = slices.DeleteFunc(readers, func(r *runReader) bool { return r.exhausted })
		if len(readers) == 0 {
			return nil
		}
		lowest := readers[0].head
		for _, reader := range readers[1:] {
			if keyspace.Compare(reader.head.Key, lowest.Key) < 0 {
				lowest = reader.head
			}
		}
		if err := visit(lowest); err != nil {
			return err
		}
		for _, reader := range readers {
			if keyspace.Compare(reader.head.Key, lowest.Key) != 0 {
				continue
			}
			if err := reader.advance(ctx); err != nil {
				return err
			}
		}
	}
}

// runReader yields the entries of a run that a scan asks for.
type runReader struct {
	pageReader
	within    keyspace.Prefix
	from      uint64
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
			if r.head.Stamp >= r.from && r.within.Contains(r.head.Position) {
				return nil
			}
		}
		if r.nextPage == len(pages) || pages[r.nextPage].first > r.within.Last() {
			r.exhausted = true
			return nil
		}
		if pages[r.nextPage].maxStamp < r.from {
			continue
		}
		if err := r.load(ctx, r.nextPage); err != nil {
			return err
		}
	}
}

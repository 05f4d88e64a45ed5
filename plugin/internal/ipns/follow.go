package ipns

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/boxo/ipns"
)

// newerWait is how long a look-up of new names goes on once each has a record.
// An outlet that is slower is asked again before it is sent anything.
const newerWait = 3 * time.Second

var (
	errOwnName  = errors.New("it is one of this node's own names, which are republished anyway")
	errNoRecord = errors.New("it cannot be resolved: no valid record was found")
)

// Follow looks names up by region, stores the newest valid record of each, and
// queues it for every outlet. It calls done for each name, once that is durable.
func (r *Republisher) Follow(ctx context.Context, names []ipns.Name, done func(Followed, error)) error {
	own, err := r.ownNames(ctx)
	if err != nil {
		return err
	}
	var wanted []subject
	for _, name := range names {
		if own[name] {
			done(Followed{Name: name.String()}, errOwnName)
		} else if denial := r.config.Follows.deny(ctx, name.String()); denial != nil {
			done(Followed{Name: name.String()}, denial)
		} else {
			wanted = append(wanted, followedSubject(name))
		}
	}
	slices.SortStableFunc(wanted, func(a, b subject) int { return a.region - b.region })
	for batch := range slices.Chunk(wanted, batchSize) {
		if err := r.followBatch(ctx, batch, done); err != nil {
			return err
		}
	}
	return nil
}

func (r *Republisher) followBatch(ctx context.Context, batch []subject, done func(Followed, error)) error {
	follows, names := r.config.Follows, make([]ipns.Name, len(batch))
	for i, s := range batch {
		names[i] = s.name
	}
	found, causes := r.lookUp(ctx, names)
	if ctx.Err() != nil {
		return ctx.Err()
	}
	for i, name := range names {
		if data := found.of(i); data != nil {
			if _, err := follows.keep(ctx, Record{Name: name, Data: data}, true); err != nil {
				return err
			}
		}
	}
	if err := follows.sync(ctx); err != nil {
		return err
	}
	var added []subject
	defer func() { r.queue(added) }()
	for i, name := range names {
		switch data, err := follows.live(ctx, name); {
		case err != nil:
			return err
		case data == nil:
			done(Followed{Name: name.String()}, errors.Join(errNoRecord, causes[i]))
		default:
			added = append(added, batch[i])
			done(follows.describe(ctx, name.String(), data), nil)
		}
	}
	return nil
}

// lookUp asks every outlet at once. For each name it also returns the failures
// of those that could not be asked.
func (r *Republisher) lookUp(ctx context.Context, names []ipns.Name) (*findings, []error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	found, outcomes := newFindings(names), make([][]error, len(r.senders))
	var asking sync.WaitGroup
	for i, s := range r.senders {
		if err := s.ready(); err != nil {
			outcomes[i] = slices.Repeat([]error{err}, len(names))
		} else {
			asking.Go(func() { outcomes[i] = s.Get(ctx, names, found.consider) })
		}
	}
	go func() {
		select {
		case <-found.complete:
			defer time.AfterFunc(newerWait, cancel).Stop()
			<-ctx.Done()
		case <-ctx.Done():
		}
	}()
	asking.Wait()

	causes := make([]error, len(names))
	for i, s := range r.senders {
		for j, err := range outcomes[i] {
			if failed(err) {
				causes[j] = errors.Join(causes[j], fmt.Errorf("%s: %w", s.Name, err))
			}
		}
	}
	return found, causes
}

// offer keeps a record that one outlet holds, if it is newer, and has the others get it.
func (r *Republisher) offer(ctx context.Context, record Record) error {
	changed, err := r.config.Follows.keep(ctx, record, false)
	if changed && err == nil {
		for _, s := range r.senders {
			s.addNewer(record)
		}
	}
	return err
}

// Follows returns the set of followed names.
func (r *Republisher) Follows() *Follows { return r.config.Follows }

// Unfollow is Follows.Remove, and also drops what waits to be sent for the names.
func (r *Republisher) Unfollow(ctx context.Context, names []ipns.Name, done func(ipns.Name, error)) error {
	removed := map[ipns.Name]bool{}
	err := r.config.Follows.Remove(ctx, names, func(name ipns.Name, err error) {
		if removed[name] = err == nil; err == nil {
			r.release(name)
		}
		done(name, err)
	})
	for _, s := range r.senders {
		s.drop(func(d *delivery) bool { return d.followed && removed[d.name] })
	}
	return err
}

// release ends the repeating of a name that the node no longer follows, or denies.
func (r *Republisher) release(name ipns.Name) {
	for _, s := range r.senders {
		if s.Release != nil {
			s.Release(name)
		}
	}
}

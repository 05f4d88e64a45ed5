package query

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/libp2p/go-libp2p-kad-dht/records"
	record "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/peer"

	"herald/provider/kad/internal/sender"
)

// publication shares one read of each key among the steps of a publish.
type publication struct {
	mu    sync.Mutex
	reads map[readID]func() *read
}

type readID struct {
	router *Router
	key    string
}

type publicationKey struct{}

// WithPublication returns the context for one publish. In it a DHT is asked for
// a key once, and the put goes to the servers that were asked.
func WithPublication(ctx context.Context) context.Context {
	if publicationOf(ctx) != nil {
		return ctx
	}
	return context.WithValue(ctx, publicationKey{}, &publication{reads: map[readID]func() *read{}})
}

func publicationOf(ctx context.Context) *publication {
	p, _ := ctx.Value(publicationKey{}).(*publication)
	return p
}

// read does not wait for late servers if it finds nothing, as a name's first publish does.
// A read that was cut short is not kept.
func (p *publication) read(ctx context.Context, r *Router, key string) *read {
	id := readID{r, key}
	p.mu.Lock()
	once, shared := p.reads[id]
	if !shared {
		once = sync.OnceValue(func() *read {
			rd := r.newRead(ctx, key, func([]byte) {})
			rd.consider(rd.floor) // even if the servers have lost it
			if s := rd.run(ctx, r.quorum(), false); s != nil {
				r.background(s.Close)
			}
			if ctx.Err() != nil {
				p.mu.Lock()
				defer p.mu.Unlock()
				delete(p.reads, id)
			}
			return rd
		})
		p.reads[id] = once
	}
	p.mu.Unlock()
	rd := once()
	if shared && errors.Is(rd.err, context.Canceled) && ctx.Err() == nil && r.life.Err() == nil {
		return p.read(ctx, r, key)
	}
	return rd
}

// ErrOldValue has kad-dht's wording.
var ErrOldValue = errors.New("can't replace a newer value with an older value")

// PutValue stores a value here and on the closest live servers. It returns once a
// quorum of them has confirmed it, or all have been tried, and fails if none did.
// The rest get it in the background, after a restart if need be. So does a put
// whose context ends.
func (r *Router) PutValue(ctx context.Context, key string, value []byte) error {
	if err := r.config.Values.Put(ctx, key, record.MakePutRecord(key, value)); errors.Is(err, records.ErrOldRecord) {
		return ErrOldValue
	} else if err != nil {
		return err
	}
	if err := r.pending.add(ctx, key, value); err != nil {
		return fmt.Errorf("noting the put, so that it is completed: %w", err)
	}
	err := r.put(WithPublication(ctx), key, value)
	if err != nil && (ctx.Err() != nil || r.life.Err() != nil) {
		r.pending.due.Raise()
	} else if err != nil {
		r.pending.remove(r.life, key, value)
	}
	return err
}

func (r *Router) put(ctx context.Context, key string, value []byte) error {
	rd := publicationOf(ctx).read(ctx, r, key)
	if rd.err != nil {
		return rd.err
	}
	if r.beats(key, rd.best, value) {
		return ErrOldValue
	}
	// The read has left its servers in the map, and connected.
	shape := r.shape([]byte(key))
	shape.Paths, shape.Quorum = 0, r.quorum()
	shape.Width, shape.Settle, shape.Burst, shape.Resiliency = r.dht.Replication, r.dht.Replication, r.dht.Replication, 0
	s, err := r.open(ctx, sender.Request{Put: []byte(key), Value: value}, shape)
	if err != nil {
		return err
	}
	confirmed, refused, expected := 0, 0, min(r.dht.Sender.Live(), r.dht.Replication)
	take := func(_ peer.ID, reply sender.Reply) bool {
		if reply.Absent {
			refused++
		} else {
			confirmed++
		}
		return !reply.Absent
	}
	if err = s.Run(ctx, take, nil); err == nil && confirmed == 0 {
		err = fmt.Errorf("the %d closest servers of %s did not confirm the value", refused, r.dht.Name)
	}
	if err != nil {
		r.background(s.Close)
		return err
	}
	r.background(func() {
		defer s.Close()
		s.Lookup.Quorum, s.Lookup.Patient, s.Lookup.Thorough = 0, true, true
		s.Refresh()
		// Fewer answers than there were live servers may mean that this node was cut off.
		reached := s.Run(r.life, take, nil) == nil && confirmed+refused >= expected && !s.Starved()
		// The replies to a put name no servers, so closer ones may still be unknown.
		given, _ := s.Closest()
		if reached && r.dht.Sender.CompletePut(r.life, key, value, given) == nil && !r.dht.Sender.DialsFail() {
			r.pending.remove(r.life, key, value)
		} else {
			r.pending.due.Raise()
		}
	})
	return nil
}

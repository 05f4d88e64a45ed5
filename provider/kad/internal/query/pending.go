package query

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"net/url"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/namespace"
	dsquery "github.com/ipfs/go-datastore/query"

	"herald/internal/backoff"
	"herald/internal/signal"
	"herald/provider/internal/keyspace"
)

var (
	resumeBackoff = backoff.Policy{First: time.Second, Max: time.Minute}
	// While dials fail, a put only tells the connected servers what they have already.
	dialsBackoff = backoff.Policy{First: time.Second, Max: time.Hour}

	errDialsFail = errors.New("new connections fail, so the closest servers may lack the values")
)

// pendingPuts stores the values that some of their closest servers may still lack.
type pendingPuts struct {
	ds datastore.Datastore
	// due is raised when one is no longer being worked on.
	due signal.Flag
	mu  sync.Mutex
}

func newPendingPuts(ds datastore.Datastore, dht string) *pendingPuts {
	p := &pendingPuts{ds: namespace.Wrap(ds, datastore.NewKey("pending").ChildString(url.PathEscape(dht))), due: signal.NewFlag()}
	p.due.Raise()
	return p
}

func pendingKey(key string) datastore.Key { return datastore.NewKey(hex.EncodeToString([]byte(key))) }

func (p *pendingPuts) add(ctx context.Context, key string, value []byte) error {
	p.mu.Lock()
	err := p.ds.Put(ctx, pendingKey(key), value)
	p.mu.Unlock()
	if err != nil {
		return err
	}
	return p.ds.Sync(ctx, pendingKey(key))
}

// remove leaves a newer put of the same key in place.
func (p *pendingPuts) remove(ctx context.Context, key string, value []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	stored, err := p.ds.Get(ctx, pendingKey(key))
	if err == nil && bytes.Equal(stored, value) {
		err = p.ds.Delete(ctx, pendingKey(key))
	}
	if err != nil && !errors.Is(err, datastore.ErrNotFound) && ctx.Err() == nil {
		log.Warnf("noting that a put is complete: %v", err)
	}
}

func (p *pendingPuts) list(ctx context.Context) (map[string][]byte, error) {
	values := map[string][]byte{}
	for entry, err := range datastore.QueryIter(ctx, p.ds, dsquery.Query{}) {
		if err != nil {
			return nil, err
		}
		if key, err := hex.DecodeString(datastore.RawKey(entry.Key).BaseNamespace()); err == nil {
			values[string(key)] = entry.Value
		}
	}
	return values, nil
}

// resumePuts completes the puts that a stop or an outage cut short.
func (r *Router) resumePuts() {
	for r.pending.due.Await(r.life) {
		for failures := 1; ; failures++ {
			err := r.putPending(r.life)
			if err == nil || !r.awaitRetry(err, failures) {
				break
			}
			log.Debugf("%s: completing puts: %v", r.dht.Name, err)
		}
	}
}

// awaitRetry reports whether the router goes on.
func (r *Router) awaitRetry(cause error, failures int) bool {
	for latest := time.Now().Add(dialsBackoff.Pause(failures)); signal.Sleep(r.life, resumeBackoff.Pause(failures)); {
		select {
		case <-r.pending.due: // The connected servers lack this put too.
			return true
		default:
		}
		if !errors.Is(cause, errDialsFail) || !r.dht.Sender.DialsFail() || !time.Now().Before(latest) {
			return true
		}
	}
	return false
}

func (r *Router) putPending(ctx context.Context) error {
	values, err := r.pending.list(ctx)
	var keys []keyspace.Key
	for key, value := range values {
		if r.config.Validator.Validate(key, value) != nil || r.beats(key, r.seen.get(ctx, key), value) {
			r.pending.remove(ctx, key, value)
		} else {
			keys = append(keys, keyspace.NewKey([]byte(key)))
		}
	}
	if len(keys) == 0 {
		return err
	}
	slices.SortFunc(keys, keyspace.Compare)
	if _, err := r.dht.Sender.Put(ctx, keys, values); err != nil {
		return err
	}
	if r.dht.Sender.DialsFail() {
		return errDialsFail
	}
	for _, key := range keys {
		r.pending.remove(ctx, string(key.Hash), values[string(key.Hash)])
	}
	return nil
}

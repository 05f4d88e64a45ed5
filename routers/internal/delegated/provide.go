package delegated

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/boxo/routing/http/types"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"
	"golang.org/x/sync/errgroup"

	"herald/configschema"
	"herald/internal/backoff"
	"herald/internal/signal"
	"herald/provider"
	"herald/routers/internal/finder"
)

const (
	// maxThrottle is the longest Retry-After that is waited out in mid-batch.
	maxThrottle = 5 * time.Minute
	// minTTL tells a TTL from one in the wrong unit, which would cause a flood.
	minTTL = time.Second
)

// refusalPauses lie between the requests to a server that takes no announcements.
var refusalPauses = backoff.Policy{First: time.Minute, Max: time.Hour}

var (
	errRefused   = errors.New("the server does not take announcements (PUT /routing/v1/providers); remove it from the provide method")
	errNoAddress = errors.New("the node has no address to announce")
)

// announcing is the state that all announcements to one server share.
type announcing struct {
	// permits holds a token for each request under way. All but urgent ones queue
	// at the turnstile first, so that an urgent one waits behind one at most.
	permits, turnstile chan struct{}
	accepted           atomic.Int64

	refusals       sync.Mutex
	refusal        error
	refusalsInARow int
	refusedUntil   time.Time
}

// Destinations implements routers.Announcer.
func (c *Client) Destinations(name string, mandatory func() bool) []provider.Destination {
	place := *c.base
	place.User = nil // a new password is the same place
	return []provider.Destination{{Name: name, ID: place.String(), Target: target{c}, Mandatory: mandatory, Addrs: c.config.Addrs}}
}

type target struct{ *Client }

func (t target) Ready() error {
	if len(t.config.Addrs()) == 0 {
		return errNoAddress
	}
	return nil
}

func (t target) Deliver(ctx context.Context, batch provider.Batch) (provider.Receipt, error) {
	keys := make([]cid.Cid, len(batch.Keys))
	for i, key := range batch.Keys {
		keys[i] = cid.NewCidV1(cid.Raw, key.Hash)
	}
	ttl, err := t.announce(ctx, keys, batch.Urgent, nil)
	if len(keys) == 1 && t.accepted.Load() == 0 && hasStatus(err, http.StatusBadRequest) {
		// If this is the specification's "unknown path", an announcement of no keys gets it too.
		if _, probe := t.put(ctx, nil, batch.Urgent); hasStatus(probe, http.StatusBadRequest) {
			err = fmt.Errorf("%w: %w", errRefused, err)
		}
	}
	switch pause := t.pauseAfter(err); {
	case err == nil:
		return provider.Receipt{Records: len(keys), Holders: 1, TTL: ttl}, nil
	case mayBeAboutKeys(err):
		return provider.Receipt{}, err // the provider finds out which
	default:
		return provider.Receipt{}, &provider.RetryError{Err: err, After: pause}
	}
}

// Verify asks the server whether it lists this node.
func (t target) Verify(ctx context.Context, key multihash.Multihash) (holders, asked int, err error) {
	err = t.records(ctx, configschema.FindProviders, "providers/"+cid.NewCidV1(cid.Raw, key).String(), func(info peer.AddrInfo) bool {
		if info.ID == t.self {
			holders = 1
		}
		return holders == 0
	})
	return holders, 1, err
}

// pauseAfter returns how long to leave the server alone, or 0 for the provider's
// own back-off.
func (c *Client) pauseAfter(err error) time.Duration {
	c.refusals.Lock()
	defer c.refusals.Unlock()
	if err == nil {
		c.refusalsInARow, c.refusedUntil = 0, time.Time{}
	}
	if errors.Is(err, errRefused) {
		if now := time.Now(); !now.Before(c.refusedUntil) { // workers refused together count once
			c.refusalsInARow++
			c.refusal, c.refusedUntil = err, now.Add(refusalPauses.Pause(c.refusalsInARow))
		}
		return time.Until(c.refusedUntil)
	}
	return throttle(err)
}

// throttle returns what is left of an error's Retry-After.
func throttle(err error) time.Duration {
	if status, ok := errors.AsType[*statusError](err); ok && !status.retryAt.IsZero() {
		return max(time.Until(status.retryAt), 0)
	}
	return 0
}

// announce returns the shortest TTL that the server named, or 0. It ends at the
// first request that fails, unless salvage is set and deals with the failure.
func (c *Client) announce(ctx context.Context, keys []cid.Cid, urgent bool, salvage *salvage) (shortest time.Duration, err error) {
	var mu sync.Mutex
	began := c.accepted.Load()
	requests, running := errgroup.WithContext(ctx)
	requests.SetLimit(c.config.Concurrency)
	for chunk := range slices.Chunk(keys, c.config.BatchSize) {
		requests.Go(func() error {
			ttl, err := c.putPatiently(running, chunk, urgent, began)
			if salvage != nil {
				return salvage.after(running, chunk, err)
			}
			mu.Lock()
			defer mu.Unlock()
			shortest = min(cmp.Or(shortest, ttl), cmp.Or(ttl, shortest))
			return err
		})
		if running.Err() != nil {
			break
		}
	}
	err = requests.Wait()
	return shortest, cmp.Or(err, ctx.Err())
}

// putPatiently waits out each Retry-After for as long as the server takes anything.
// A failed batch starts over, so under a quota smaller than the batch it would
// otherwise never end.
func (c *Client) putPatiently(ctx context.Context, keys []cid.Cid, urgent bool, accepted int64) (time.Duration, error) {
	for {
		ttl, err := c.put(ctx, keys, urgent)
		pause, now := throttle(err), c.accepted.Load()
		if urgent || pause == 0 || pause > maxThrottle || now == accepted || !signal.Sleep(ctx, pause) {
			return ttl, err
		}
		accepted = now
	}
}

func (c *Client) takePermit(ctx context.Context, urgent bool) bool {
	take := func(tokens chan struct{}) bool {
		select {
		case tokens <- struct{}{}:
			return true
		case <-ctx.Done():
			return false
		}
	}
	if !urgent {
		if !take(c.turnstile) {
			return false
		}
		defer func() { <-c.turnstile }()
	}
	return take(c.permits)
}

// put makes one request.
func (c *Client) put(ctx context.Context, keys []cid.Cid, urgent bool) (time.Duration, error) {
	if !c.takePermit(ctx, urgent) {
		return 0, context.Cause(ctx)
	}
	defer func() { <-c.permits }()
	body, err := c.sign(keys)
	if err != nil {
		return 0, fmt.Errorf("signing an announcement: %w", err)
	}
	ctx, cancel := finder.WithTimeout(ctx, c.config.Timeout)
	defer cancel()
	response, err := c.do(ctx, request{configschema.Provide, c.base.JoinPath("providers/"), typeJSON, body})
	if err != nil {
		return 0, explainPut(err, len(keys))
	}
	defer response.Body.Close()
	if body, err = io.ReadAll(io.LimitReader(response.Body, 1<<20)); err != nil {
		return 0, fmt.Errorf("reading the reply: %w", cmp.Or(context.Cause(ctx), err))
	}
	ttl, err := c.readReceipt(body)
	if err != nil {
		return 0, err
	}
	c.accepted.Add(1)
	return ttl, nil
}

func explainPut(err error, keys int) error {
	switch {
	case unsupported(err):
		return fmt.Errorf("%w: %w", errRefused, err)
	case keys > 1 && hasStatus(err, http.StatusRequestEntityTooLarge):
		return fmt.Errorf("%d keys are too many for one request; lower MaxProvideBatchSize: %w", keys, err)
	}
	return err
}

//nolint:staticcheck // the API is deprecated, but it is the only one for announcing
func (c *Client) sign(keys []cid.Cid) ([]byte, error) {
	record := types.WriteBitswapRecord{Schema: types.SchemaBitswap, Protocol: "transport-bitswap", Payload: types.BitswapPayload{
		ID: &c.self, Timestamp: &types.Time{Time: time.Now()}, AdvisoryTTL: &types.Duration{Duration: c.config.TTL},
	}}
	for _, key := range keys {
		record.Payload.Keys = append(record.Payload.Keys, types.CID{Cid: key})
	}
	for _, addr := range c.config.Addrs() {
		record.Payload.Addrs = append(record.Payload.Addrs, types.Multiaddr{Multiaddr: addr})
	}
	if err := record.Sign(c.self, c.config.Key); err != nil {
		return nil, err
	}
	// The signature covers the payload's bytes, which escaping would change.
	var body bytes.Buffer
	encoder := json.NewEncoder(&body)
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(struct{ Providers []*types.WriteBitswapRecord }{[]*types.WriteBitswapRecord{&record}})
	return body.Bytes(), err
}

// readReceipt returns the TTL that a 2xx reply names, or 0. The status is the
// receipt, unless the body names an error, lists no result or is a web page.
func (c *Client) readReceipt(body []byte) (time.Duration, error) {
	var reply struct {
		Error          string
		ProvideResults []struct {
			AdvisoryTTL time.Duration
			Error       string
		}
	}
	_ = json.Unmarshal(body, &reply) // what cannot be read stays empty
	if reply.ProvideResults != nil && len(reply.ProvideResults) == 0 || bytes.HasPrefix(bytes.TrimSpace(body), []byte("<")) {
		return 0, fmt.Errorf("%w: its reply has no ProvideResults", errRefused)
	}
	var ttl time.Duration
	if len(reply.ProvideResults) > 0 {
		ttl, reply.Error = reply.ProvideResults[0].AdvisoryTTL, cmp.Or(reply.ProvideResults[0].Error, reply.Error)
	}
	if reply.Error != "" {
		return 0, &rejectedError{c.secrets.Quote(reply.Error)}
	}
	if ttl < minTTL {
		return 0, nil
	}
	return ttl, nil
}

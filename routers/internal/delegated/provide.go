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
	"herald/internal/signal"
	"herald/provider"
	"herald/routers/internal/finder"
)

const (
	// A server that takes no announcements is asked again after ever longer pauses.
	firstRefusalPause = time.Minute
	maxRefusalPause   = time.Hour
	// maxThrottle is the longest Retry-After that is waited out in mid-batch.
	maxThrottle = 5 * time.Minute
	// minTTL tells a TTL from one in the wrong unit, which would cause a flood.
	minTTL = time.Second
)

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

	refusals     sync.Mutex
	refusal      error
	refusalPause time.Duration
	refusedUntil time.Time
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
	ttl, err := t.announce(ctx, keys, batch.Urgent)
	if pause := t.pauseAfter(err); pause > 0 {
		err = &provider.RetryError{Err: err, After: pause}
	}
	if err != nil {
		return provider.Receipt{}, err
	}
	return provider.Receipt{Records: len(keys), Holders: 1, TTL: ttl}, nil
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
		c.refusalPause, c.refusedUntil = 0, time.Time{}
	}
	if errors.Is(err, errRefused) {
		if now := time.Now(); !now.Before(c.refusedUntil) { // workers refused together count once
			c.refusalPause = min(max(2*c.refusalPause, firstRefusalPause), maxRefusalPause)
			c.refusal, c.refusedUntil = err, now.Add(c.refusalPause)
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

// Provide announces one key.
func (c *Client) Provide(ctx context.Context, key cid.Cid, announce bool) error {
	if !announce {
		return nil
	}
	return c.announceUnlessPaused(ctx, []cid.Cid{key}, true)
}

// ProvideMany announces keys in batches.
func (c *Client) ProvideMany(ctx context.Context, hashes []multihash.Multihash) error {
	keys := make([]cid.Cid, len(hashes))
	for i, hash := range hashes {
		keys[i] = cid.NewCidV1(cid.Raw, hash)
	}
	return c.announceUnlessPaused(ctx, keys, false)
}

// announceUnlessPaused repeats a refusal while its pause lasts, for the legacy
// provider, which has no back-off.
func (c *Client) announceUnlessPaused(ctx context.Context, keys []cid.Cid, urgent bool) error {
	c.refusals.Lock()
	refusal, until := c.refusal, c.refusedUntil
	c.refusals.Unlock()
	if time.Now().Before(until) {
		return refusal
	}
	_, err := c.announce(ctx, keys, urgent)
	c.pauseAfter(err)
	return err
}

// announce returns the shortest TTL that the server named, or 0.
func (c *Client) announce(ctx context.Context, keys []cid.Cid, urgent bool) (shortest time.Duration, err error) {
	var mu sync.Mutex
	began := c.accepted.Load()
	requests, running := errgroup.WithContext(ctx)
	requests.SetLimit(c.config.Concurrency)
	for chunk := range slices.Chunk(keys, c.config.BatchSize) {
		requests.Go(func() error {
			for accepted := began; ; {
				ttl, err := c.put(running, chunk, urgent)
				if err == nil {
					mu.Lock()
					defer mu.Unlock()
					shortest = min(cmp.Or(shortest, ttl), cmp.Or(ttl, shortest))
					return nil
				}
				// A failed batch starts over, so under a quota smaller than the batch
				// it would never end. Wait for as long as the server takes anything.
				pause, now := throttle(err), c.accepted.Load()
				if urgent || pause == 0 || pause > maxThrottle || now == accepted || !signal.Sleep(running, pause) {
					return err
				}
				accepted = now
			}
		})
		if running.Err() != nil {
			break
		}
	}
	err = requests.Wait()
	return shortest, cmp.Or(err, ctx.Err())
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
	var ttl time.Duration
	if response.StatusCode != http.StatusNoContent {
		if body, err = io.ReadAll(io.LimitReader(response.Body, 1<<20)); err != nil {
			return 0, fmt.Errorf("reading the reply: %w", cmp.Or(context.Cause(ctx), err))
		}
		if ttl, err = c.readReceipt(body); err != nil {
			return 0, err
		}
	}
	c.accepted.Add(1)
	return ttl, nil
}

func explainPut(err error, keys int) error {
	status, replied := errors.AsType[*statusError](err)
	switch {
	case replied && status.unsupported():
		return fmt.Errorf("%w: %w", errRefused, err)
	case replied && status.code == http.StatusRequestEntityTooLarge:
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

// readReceipt returns the TTL of a reply that confirms an announcement, or 0.
func (c *Client) readReceipt(body []byte) (time.Duration, error) {
	var reply struct {
		ProvideResults []struct {
			AdvisoryTTL time.Duration
			Error       string
		}
	}
	err := json.Unmarshal(body, &reply)
	if _, wrongType := errors.AsType[*json.UnmarshalTypeError](err); err != nil && !wrongType || len(reply.ProvideResults) == 0 {
		return 0, fmt.Errorf("%w: its reply has no ProvideResults", errRefused)
	}
	result := reply.ProvideResults[0]
	if result.Error != "" {
		return 0, fmt.Errorf("the server rejected the announcement: %s", c.secrets.Quote(result.Error))
	}
	if result.AdvisoryTTL < minTTL {
		return 0, nil
	}
	return result.AdvisoryTTL, nil
}

package delegated

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"

	"herald/provider"
)

// maxFailedInARow is how many requests may fail before a reprovide blames the
// server and not the keys. It allows for halving the largest batch down to one key.
const maxFailedInARow = 32

// Provide announces one key, for the legacy provider. If the server will not take
// that key, the error is a provider.RefusedError.
func (c *Client) Provide(ctx context.Context, key cid.Cid, announce bool) error {
	if !announce {
		return nil
	}
	err := c.announceUnlessPaused(ctx, []cid.Cid{key}, true, nil)
	_, rejected := errors.AsType[*rejectedError](err)
	if rejected || hasStatus(err, http.StatusUnprocessableEntity, http.StatusUnavailableForLegalReasons) ||
		hasStatus(err, http.StatusBadRequest) && c.accepted.Load() > 0 {
		return &provider.RefusedError{Keys: []multihash.Multihash{key.Hash()}, Err: err}
	}
	return err
}

// ProvideMany announces keys in batches, for the legacy provider. If the server
// takes all but some, the error is a provider.RefusedError that names those.
func (c *Client) ProvideMany(ctx context.Context, hashes []multihash.Multihash) error {
	keys := make([]cid.Cid, len(hashes))
	for i, hash := range hashes {
		keys[i] = cid.NewCidV1(cid.Raw, hash)
	}
	s := &salvage{client: c}
	switch err := c.announceUnlessPaused(ctx, keys, false, s); {
	case err != nil || len(s.refused) == 0:
		return err
	case len(s.refused) == len(keys):
		return s.cause
	}
	first := cid.NewCidV1(cid.Raw, s.refused[0])
	return &provider.RefusedError{Keys: s.refused, Err: fmt.Errorf("%d of %d keys were refused, such as %s: %w", len(s.refused), len(keys), first, s.cause)}
}

// announceUnlessPaused repeats a refusal while its pause lasts, since the legacy
// provider has no back-off.
func (c *Client) announceUnlessPaused(ctx context.Context, keys []cid.Cid, urgent bool, salvage *salvage) error {
	c.refusals.Lock()
	refusal, until := c.refusal, c.refusedUntil
	c.refusals.Unlock()
	if time.Now().Before(until) {
		return refusal
	}
	_, err := c.announce(ctx, keys, urgent, salvage)
	c.pauseAfter(err)
	return err
}

// salvage gets the other keys of a failed request through. The sweeping provider
// does that itself, but the legacy one would not try them again for an interval.
type salvage struct {
	client *Client

	mu           sync.Mutex
	failedInARow int
	refused      []multihash.Multihash
	cause        error
}

// after takes the outcome of a request, and sends each half of a failed one. It
// returns an error if the server fails as a whole.
func (s *salvage) after(ctx context.Context, keys []cid.Cid, err error) error {
	if !s.blamesKeys(keys, err) {
		return err
	}
	if len(keys) == 1 {
		return nil
	}
	for _, half := range [][]cid.Cid{keys[:len(keys)/2], keys[len(keys)/2:]} {
		_, err := s.client.putPatiently(ctx, half, false, 0)
		if err := s.after(ctx, half, err); err != nil {
			return err
		}
	}
	return nil
}

func (s *salvage) blamesKeys(keys []cid.Cid, err error) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err == nil {
		s.failedInARow = 0
		return false
	}
	if s.failedInARow++; !mayBeAboutKeys(err) || s.failedInARow > maxFailedInARow*s.client.config.Concurrency {
		return false
	}
	if len(keys) == 1 {
		s.refused, s.cause = append(s.refused, keys[0].Hash()), err
	}
	return true
}

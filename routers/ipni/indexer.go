package ipni

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/ipni/go-libipni/announce"
	"github.com/ipni/go-libipni/announce/httpsender"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"golang.org/x/sync/semaphore"

	"herald/internal/backoff"
	"herald/internal/httpreply"
)

const announceTimeout = 30 * time.Second

var announceRetry = backoff.Policy{First: time.Second, Max: 30 * time.Second}

// announcement tells an indexer which head to fetch, and from where.
type announcement struct {
	head  cid.Cid
	addrs []multiaddr.Multiaddr
}

func (a announcement) equal(b announcement) bool {
	return a.head == b.head && slices.EqualFunc(a.addrs, b.addrs, multiaddr.Multiaddr.Equal)
}

// indexer is one of AnnounceURLs.
type indexer struct {
	// name leaves out the parts of the URL that may hold a secret.
	name, host string
	transport  *http.Transport
	sender     *httpsender.Sender

	acceptances, refusals atomic.Int64
	// failure is that of the last announcement, or nil.
	failure atomic.Pointer[error]

	// turn is held while sending, and guards what follows.
	turn     *semaphore.Weighted
	accepted announcement
	failures int
	retryAt  time.Time
}

func newIndexer(announceURL string, self peer.ID, userAgent string) (*indexer, error) {
	parsed, err := url.Parse(announceURL)
	if err != nil {
		return nil, errors.New("an entry of AnnounceURLs is not a URL")
	}
	transport := &http.Transport{Proxy: http.ProxyFromEnvironment, IdleConnTimeout: 2 * time.Minute, MaxResponseHeaderBytes: maxHeaderBytes}
	client := &http.Client{Timeout: announceTimeout, Transport: statusOnly{transport, httpreply.SecretsOf(parsed, nil)}}
	sender, err := httpsender.New([]*url.URL{parsed}, self, httpsender.WithClient(client), httpsender.WithUserAgent(userAgent))
	if err != nil {
		return nil, err
	}
	return &indexer{name: parsed.Scheme + "://" + parsed.Host, host: parsed.Hostname(), transport: transport, sender: sender, turn: semaphore.NewWeighted(1)}, nil
}

// send announces the current head unless that has been accepted, and reports
// whether it was accepted now. During the pause after a failure it returns that
// failure again.
func (x *indexer) send(ctx context.Context, current func() (announcement, error)) (bool, error) {
	if err := x.turn.Acquire(ctx, 1); err != nil {
		return false, err
	}
	defer x.turn.Release(1)
	// Read only now, so that an older head never follows a newer one.
	a, err := current()
	switch {
	case err != nil || a.equal(x.accepted):
		return false, err
	case time.Now().Before(x.retryAt):
		return false, x.lastFailure()
	}
	switch err := announce.Send(ctx, a.head, a.addrs, x.sender); {
	case ctx.Err() != nil:
		return false, ctx.Err()
	case err != nil:
		x.noteFailure(err)
		return false, x.lastFailure()
	}
	x.accepted, x.failures = a, 0
	x.failure.Store(nil)
	x.acceptances.Add(1)
	return true, nil
}

// isPublicHost is false for a name that does not resolve.
func isPublicHost(ctx context.Context, host string) bool {
	ips, _ := net.DefaultResolver.LookupIP(ctx, "ip", host)
	return slices.ContainsFunc(ips, func(ip net.IP) bool {
		addr, err := manet.FromIP(ip)
		return err == nil && manet.IsPublicAddr(addr)
	})
}

func (x *indexer) lastFailure() error {
	if failure := x.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

func (x *indexer) noteFailure(err error) {
	pause := announceRetry.Pause(x.failures + 1)
	if refused, ok := errors.AsType[*refusal](err); ok {
		pause = max(pause, refused.retryAfter)
	}
	x.accepted = announcement{}
	x.failure.Store(new(fmt.Errorf("the indexer at %s did not accept the announcement: %w", x.name, httpreply.WithoutURL(err))))
	x.failures++
	x.refusals.Add(1)
	x.retryAt = time.Now().Add(pause)
}

type refusal struct {
	status     int
	reason     string
	retryAfter time.Duration
}

func (r *refusal) Error() string {
	text := fmt.Sprintf("%d %s", r.status, http.StatusText(r.status))
	if r.reason != "" {
		text += fmt.Sprintf(" %q", r.reason)
	}
	return text
}

// statusOnly reduces a reply to yes or no. The library would read a body of any
// size, and follow a redirect with a GET whose 200 passes for acceptance.
type statusOnly struct {
	http.RoundTripper
	secrets httpreply.Secrets
}

func (v statusOnly) RoundTrip(request *http.Request) (*http.Response, error) {
	reply, err := v.RoundTripper.RoundTrip(request)
	if err != nil {
		return nil, errors.New(v.secrets.Quote(err.Error())) // it may quote a malformed reply
	}
	defer reply.Body.Close()
	if reply.StatusCode/100 == 2 {
		return &http.Response{StatusCode: http.StatusNoContent, Body: http.NoBody, Request: request}, nil
	}
	return nil, &refusal{reply.StatusCode, v.secrets.Reason(reply), httpreply.RetryAfter(reply.Header.Get("Retry-After"), time.Now())}
}

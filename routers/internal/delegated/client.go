// Package delegated is a client of the Delegated Routing V1 HTTP API.
//
// It signs with boxo's types but does not use its client, which refuses a path
// prefix, hides Retry-After, and ends a reply at the first bad record.
package delegated

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	"go.opentelemetry.io/contrib/instrumentation/net/http/otelhttp"

	"herald/configschema"
	"herald/internal/backoff"
	"herald/internal/httpreply"
	"herald/internal/signal"
	"herald/routers/internal/finder"
)

var log = logging.Logger("herald/routers")

const (
	apiPath      = "/routing/v1"
	maxRedirects = 5
)

var retryPauses = backoff.Policy{First: 250 * time.Millisecond, Max: 5 * time.Second}

// Config describes a server and the node that calls it.
type Config struct {
	Name string
	// Endpoint may have a path prefix, and may end in /routing/v1.
	Endpoint *url.URL
	// Headers are secret. They go to the Endpoint's origin only.
	Headers   http.Header
	UserAgent string
	// Timeout bounds a call, its retries included.
	Timeout time.Duration
	Retries int
	// Protocols are the transfer protocols of the peers that are wanted.
	Protocols []string

	Key   crypto.PrivKey
	Addrs func() []multiaddr.Multiaddr
	// TTL is how long the server is asked to keep announcements.
	TTL                    time.Duration
	BatchSize, Concurrency int
}

// Client is a router, and a provider.Target.
type Client struct {
	finder.Routing
	config    Config
	self      peer.ID
	base      *url.URL
	transport *http.Transport
	http      *http.Client
	secrets   httpreply.Secrets
	closed    atomic.Bool
	// tookRecord is set once the server has taken an IPNS record.
	tookRecord atomic.Bool
	announcing

	mu sync.Mutex
	// heldOff has, for a method, the last reply that came with Retry-After.
	heldOff map[configschema.Method]*statusError
}

// New makes no request.
func New(config Config) (*Client, error) {
	self, err := peer.IDFromPrivateKey(config.Key)
	if err = errors.Join(err, errViews); err != nil {
		return nil, err
	}
	base := config.Endpoint.JoinPath("/")
	if strings.HasSuffix(base.Path, apiPath+"/") {
		base = base.JoinPath("../..")
	}
	c := &Client{
		config: config, self: self, base: base.JoinPath(apiPath), secrets: httpreply.SecretsOf(config.Endpoint, config.Headers),
		announcing: announcing{permits: make(chan struct{}, config.Concurrency), turnstile: make(chan struct{}, 1)},
		heldOff:    map[configschema.Method]*statusError{},
		transport: &http.Transport{
			Proxy: http.ProxyFromEnvironment, ForceAttemptHTTP2: true, TLSHandshakeTimeout: 10 * time.Second,
			MaxIdleConnsPerHost: 100, IdleConnTimeout: 90 * time.Second, MaxResponseHeaderBytes: 256 << 10,
		},
	}
	c.Routing = finder.Over(c)
	c.http = &http.Client{Transport: otelhttp.NewTransport(c.transport), CheckRedirect: c.checkRedirect}
	return c, nil
}

// Close refuses further calls, and drops each connection once it is idle.
func (c *Client) Close() error {
	c.closed.Store(true)
	c.transport.CloseIdleConnections()
	return nil
}

var errRedirect = errors.New("the server redirects in a loop, or in a way that would drop the request's body")

func (c *Client) checkRedirect(next *http.Request, before []*http.Request) error {
	if len(before) > maxRedirects || next.Method != before[0].Method {
		return errRedirect
	}
	next.Header.Del("Referer") // the endpoint's path may hold a token
	if next.URL.Scheme != c.base.Scheme || !strings.EqualFold(next.URL.Host, c.base.Host) {
		next.Host = ""
		for name := range c.config.Headers {
			next.Header.Del(name)
		}
	}
	return nil
}

// request is one call of the API.
type request struct {
	method configschema.Method
	url    *url.URL
	// mediaType is that of the body, or without one those accepted.
	mediaType string
	body      []byte
}

// do returns a 2xx reply, retrying within the deadline of ctx.
func (c *Client) do(ctx context.Context, r request) (*http.Response, error) {
	var failure error
	for attempt := 0; ; attempt++ {
		var pause time.Duration
		if attempt > 0 {
			pause = retryPauses.Pause(attempt)
			pause += rand.N(pause / 2)
		}
		if held := c.holdOff(r.method); held != nil {
			pause, failure = max(pause, time.Until(held.retryAt)), held
		}
		if deadline, ok := ctx.Deadline(); failure != nil && ok && time.Until(deadline) < pause {
			return nil, failure
		}
		if !signal.Sleep(ctx, pause) {
			return nil, context.Cause(ctx)
		}
		if c.closed.Load() {
			return nil, errors.New("the router is closed")
		}
		response, err := c.attempt(ctx, r)
		switch {
		case err == nil:
			return response, nil
		case ctx.Err() != nil:
			return nil, context.Cause(ctx)
		case attempt == c.config.Retries || !transient(err) || r.body == nil && searchedInVain(err):
			return nil, err
		}
		failure = err
	}
}

func (c *Client) attempt(ctx context.Context, r request) (*http.Response, error) {
	verb, typeHeader, body := http.MethodGet, "Accept", io.Reader(nil)
	if r.body != nil {
		verb, typeHeader, body = http.MethodPut, "Content-Type", bytes.NewReader(r.body)
	}
	outgoing, err := http.NewRequestWithContext(ctx, verb, r.url.String(), body)
	if err != nil {
		return nil, c.transportError(err)
	}
	outgoing.Header.Set("User-Agent", c.config.UserAgent)
	for name, values := range c.config.Headers {
		outgoing.Header[name] = values
	}
	outgoing.Header.Set(typeHeader, r.mediaType)
	if host := c.config.Headers.Get("Host"); host != "" {
		outgoing.Host = host
	}
	response, err := c.http.Do(outgoing)
	if err != nil {
		return nil, c.transportError(err)
	}
	if response.StatusCode/100 == 2 {
		return response, nil
	}
	defer response.Body.Close()
	failure := c.statusError(response)
	if !failure.retryAt.IsZero() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.heldOff[r.method] = failure
	}
	return nil, failure
}

// holdOff returns the reply whose Retry-After still binds a method, or nil.
func (c *Client) holdOff(method configschema.Method) *statusError {
	c.mu.Lock()
	defer c.mu.Unlock()
	if held := c.heldOff[method]; held != nil && time.Now().Before(held.retryAt) {
		return held
	}
	return nil
}

package delegated

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/ipfs/boxo/ipns"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/testrouter"
	"herald/internal/testkit/virtualtime"
	"herald/provider"
	"herald/routers/internal/finder"
)

// inProcess carries requests to a handler without a socket, so that tests can use virtual time.
type inProcess struct{ http.Handler }

func (p inProcess) RoundTrip(r *http.Request) (*http.Response, error) {
	recorder := httptest.NewRecorder()
	p.ServeHTTP(recorder, r)
	return recorder.Result(), r.Context().Err()
}

func newClient(t *testing.T, endpoint string, handler http.Handler) *Client {
	key, _, err := crypto.GenerateEd25519Key(nil)
	require.NoError(t, err)
	parsed, err := url.Parse(endpoint)
	require.NoError(t, err)
	c, err := New(Config{
		Endpoint: parsed, Headers: http.Header{"X-Key": {"Token s3cret"}}, Timeout: 30 * time.Second, Retries: 2,
		Protocols: []string{"transport-bitswap", "unknown"}, Key: key, TTL: 48 * time.Hour, BatchSize: 10, Concurrency: 1,
		Addrs: func() []multiaddr.Multiaddr {
			return []multiaddr.Multiaddr{multiaddr.StringCast("/dns/a&b.example/tcp/1")}
		},
	})
	require.NoError(t, err)
	c.http.Transport = inProcess{handler}
	return c
}

const origin = "http://router.example"

func hashOf(i int) multihash.Multihash {
	hash, _ := multihash.Sum(fmt.Append(nil, i), multihash.SHA2_256, -1)
	return hash
}

func find(ctx context.Context, c *Client) (found int, err error) {
	err = c.Providers(ctx, cid.NewCidV1(cid.Raw, hashOf(0)), 0, func(peer.AddrInfo) { found++ })
	return found, err
}

func deliver(ctx context.Context, c *Client, keys int) (provider.Receipt, error) {
	var batch provider.Batch
	for i := range keys {
		batch.Keys = append(batch.Keys, provider.Key{Hash: hashOf(i)})
	}
	return target{c}.Deliver(ctx, batch)
}

func reply(mediaType, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", mediaType)
		_, _ = io.WriteString(w, body)
	}
}

func TestEndpointForms(t *testing.T) {
	for suffix, prefix := range map[string]string{"": "", "/": "", "/routing/v1": "", "/routing/v1/": "", "/a/b": "/a/b", "/a/routing/v1?token=1": "/a"} {
		server := testrouter.New(prefix)
		c := newClient(t, origin+suffix, server)
		receipt, err := deliver(t.Context(), c, 25)
		require.NoError(t, err, suffix)
		assert.Equal(t, provider.Receipt{Records: 25, Holders: 1, TTL: 48 * time.Hour}, receipt)
		assert.Equal(t, 3, server.Ledger().Announcements)
		for key, want := range map[int]int{0: 1, 99: 0} {
			holders, _, err := target{c}.Verify(t.Context(), hashOf(key))
			require.NoError(t, err)
			assert.Equal(t, want, holders, suffix)
		}
	}
}

func TestRetries(t *testing.T) {
	for name, c := range map[string]struct {
		behaviour testrouter.Behaviour
		requests  int
		min, max  time.Duration
	}{
		"server error":       {testrouter.Behaviour{Status: 500}, 3, 750 * time.Millisecond, 1200 * time.Millisecond},
		"client error":       {testrouter.Behaviour{Status: 403}, 1, 0, 0},
		"Retry-After":        {testrouter.Behaviour{Status: 429, RetryAfter: "7"}, 3, 14 * time.Second, 14 * time.Second},
		"Retry-After a date": {testrouter.Behaviour{Status: 503, RetryAfter: "Sat, 01 Jan 2000 00:00:09 GMT"}, 3, 9 * time.Second, 10 * time.Second},
		"beyond the Timeout": {testrouter.Behaviour{Status: 429, RetryAfter: "120"}, 1, 0, 0},
		"silence":            {testrouter.Behaviour{Delay: time.Hour}, 1, 30 * time.Second, 30 * time.Second},
	} {
		virtualtime.Test(t, func(t *testing.T) {
			server, began := testrouter.New(""), time.Now()
			server.Behave(c.behaviour)
			_, err := find(t.Context(), newClient(t, origin, server))
			assert.Error(t, err, name)
			assert.Equal(t, c.requests, server.Ledger().Requests, name)
			assert.WithinRange(t, time.Now(), began.Add(c.min), began.Add(c.max), name)
		})
	}
}

func TestRetryAfterBindsLaterCalls(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		server := testrouter.New("")
		server.Behave(testrouter.Behaviour{Status: 429, RetryAfter: "600"})
		c := newClient(t, origin, server)
		var retry *provider.RetryError
		for range 3 {
			_, err := deliver(t.Context(), c, 1)
			require.ErrorAs(t, err, &retry)
		}
		assert.Equal(t, 10*time.Minute, retry.After)
		assert.Equal(t, 1, server.Ledger().Requests)
		server.Behave(testrouter.Behaviour{})
		time.Sleep(retry.After)
		_, err := deliver(t.Context(), c, 1)
		assert.NoError(t, err)
	})
}

func TestABatchLargerThanTheQuotaGetsThrough(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		server, used := testrouter.New(""), map[int]int{}
		c := newClient(t, origin, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if used[time.Now().Minute()]++; used[time.Now().Minute()] > 2 {
				w.Header().Set("Retry-After", "60")
				w.WriteHeader(http.StatusTooManyRequests)
				return
			}
			server.ServeHTTP(w, r)
		}))
		_, err := deliver(t.Context(), c, 100)
		require.NoError(t, err)
		assert.Equal(t, 10, server.Ledger().Announcements)
	})
}

func TestARefusalBacksOff(t *testing.T) {
	for _, handler := range []http.Handler{http.NotFoundHandler(), reply("text/html", "<h1>Welcome</h1>"), reply(typeJSON, `{"ProvideResults": []}`)} {
		virtualtime.Test(t, func(t *testing.T) {
			c := newClient(t, origin, handler)
			for _, minutes := range []float64{1, 2, 4, 8, 16, 32, 60, 60} {
				var retry *provider.RetryError
				for range 2 {
					_, err := deliver(t.Context(), c, 1)
					require.ErrorAs(t, err, &retry)
					require.ErrorIs(t, err, errRefused)
					assert.Equal(t, minutes, retry.After.Minutes())
				}
				time.Sleep(retry.After)
			}
		})
	}
}

func TestARefusalHoldsOffTheLegacyProvider(t *testing.T) {
	for name, provide := range map[string]func(context.Context, *Client) error{
		"Provide": func(ctx context.Context, c *Client) error {
			return c.Provide(ctx, cid.NewCidV1(cid.Raw, hashOf(0)), true)
		},
		"ProvideMany": func(ctx context.Context, c *Client) error {
			return c.ProvideMany(ctx, []multihash.Multihash{hashOf(0)})
		},
	} {
		virtualtime.Test(t, func(t *testing.T) {
			server := testrouter.New("")
			server.Behave(testrouter.Behaviour{Status: http.StatusNotFound})
			c := newClient(t, origin, server)
			for round, pause := range []time.Duration{time.Minute, 2 * time.Minute} {
				for range 4 {
					require.ErrorIs(t, provide(t.Context(), c), errRefused, name)
					time.Sleep(pause / 4)
				}
				assert.Equal(t, round+1, server.Ledger().Requests, name)
			}
			server.Behave(testrouter.Behaviour{})
			assert.NoError(t, provide(t.Context(), c), name)
		})
	}
}

func TestTTLInTheWrongUnitIsIgnored(t *testing.T) {
	receipt, err := deliver(t.Context(), newClient(t, origin, reply(typeJSON, `{"ProvideResults": [{"AdvisoryTTL": 86400000}]}`)), 1)
	require.NoError(t, err)
	assert.Zero(t, receipt.TTL)
}

func TestSecretsStayWithTheEndpoint(t *testing.T) {
	for elsewhere, keeps := range map[string]bool{
		origin: true, "http://other.example": false, "http://sub.router.example": false, origin + ":81": false, "https://router.example": false,
	} {
		c := newClient(t, origin+"/s3cret-path", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path != "/moved" {
				assert.Equal(t, "Token s3cret", r.Header.Get("X-Key"))
				http.Redirect(w, r, elsewhere+"/moved", http.StatusTemporaryRedirect)
				return
			}
			assert.Equal(t, keeps, strings.Contains(fmt.Sprint(r.Header), "s3cret"), elsewhere)
			http.Error(w, "who is\n\x1b[31ms3cret?", http.StatusBadRequest)
		}))
		_, err := find(t.Context(), c)
		assert.EqualError(t, err, "HTTP 400 Bad Request: who is [31m[hidden]?")
	}
}

func TestATokenInTheQueryIsNotQuoted(t *testing.T) {
	_, err := find(t.Context(), newClient(t, origin+"?token=t0p%2Bkey", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		http.Error(w, "cannot GET "+r.URL.String()+" for "+r.FormValue("token"), http.StatusBadRequest)
	})))
	require.ErrorContains(t, err, "cannot GET")
	assert.NotContains(t, err.Error(), "t0p")
}

// refusalOf returns the error of a client whose server answers with a status and a body.
func refusalOf(t *testing.T, endpoint string, headers http.Header, status int, body func(*http.Request) string) error {
	config := newClient(t, endpoint, nil).config
	config.Headers = headers
	c, err := New(config)
	require.NoError(t, err)
	c.http.Transport = inProcess{http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { http.Error(w, body(r), status) })}
	_, err = find(t.Context(), c)
	return err
}

func TestARefusalOfCredentialsIsNotQuoted(t *testing.T) {
	body := func(*http.Request) string { return "no key begins with s3c" }
	for _, status := range []int{http.StatusUnauthorized, http.StatusForbidden} {
		bare := fmt.Sprintf("HTTP %d %s", status, http.StatusText(status))
		assert.EqualError(t, refusalOf(t, origin, http.Header{"X-Key": {"s3cret"}}, status, body), bare)
		assert.EqualError(t, refusalOf(t, "http://s3cret@router.example", nil, status, body), bare)
		assert.EqualError(t, refusalOf(t, origin+"?key=s3cret", nil, status, body), bare)
		assert.ErrorContains(t, refusalOf(t, origin, nil, status, body), "no key begins", "with no credentials there is nothing to leak")
	}
}

func TestEncodedSecretsAreHidden(t *testing.T) {
	for _, c := range []struct{ secret, echo string }{
		{"s3cret/a+b==", `s3cret\/a+b==`},
		{"s3cret/a+b==", `s3cret/a\u002Bb\u003d\u003d`},
		{"s3cret/a+b==", "s3cret%2Fa%2Bb%3D%3D"},
		{`s3cret\/"`, `s3cret\\/\"`},
		{`s3cret\/"`, `s3cret\/"`},
	} {
		err := refusalOf(t, origin, http.Header{"X-Key": {c.secret}}, http.StatusBadRequest, func(*http.Request) string { return c.echo })
		assert.EqualError(t, err, "HTTP 400 Bad Request: [hidden]")
	}
	for _, user := range []string{"s3cret", "s3cret:x"} {
		err := refusalOf(t, "http://"+user+"@router.example", nil, http.StatusBadRequest, func(r *http.Request) string {
			name, _, _ := r.BasicAuth()
			return r.Header.Get("Authorization") + " of " + name
		})
		assert.EqualError(t, err, "HTTP 400 Bad Request: Basic [hidden] of [hidden]")
	}
}

func TestARedirectDoesNotTurnAWriteIntoARead(t *testing.T) {
	_, err := deliver(t.Context(), newClient(t, origin, http.RedirectHandler("/login", http.StatusFound)), 1)
	assert.ErrorIs(t, err, errRedirect)
}

func TestASuccessWithoutResultsIsAReceipt(t *testing.T) {
	for _, body := range []string{"", "\n", "OK", "{}", "null"} {
		receipt, err := deliver(t.Context(), newClient(t, origin, reply("", body)), 25)
		require.NoError(t, err, body)
		assert.Equal(t, provider.Receipt{Records: 25, Holders: 1}, receipt, body)
	}
}

func TestOnlyAFaultOfTheWholeServerIsARetryError(t *testing.T) {
	failWith := func(status int) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(status) }
	}
	isWhole := func(t *testing.T, handler http.Handler) bool {
		_, err := deliver(t.Context(), newClient(t, origin, handler), 2)
		require.Error(t, err)
		_, whole := errors.AsType[*provider.RetryError](err)
		return whole
	}
	virtualtime.Test(t, func(t *testing.T) {
		for _, status := range []int{400, 403, 413, 422, 451, 500, 503} {
			assert.False(t, isWhole(t, failWith(status)), status)
		}
		assert.False(t, isWhole(t, reply(typeJSON, `{"ProvideResults": [{"Error": "blocked"}]}`)))
		assert.False(t, isWhole(t, reply(typeJSON, `{"error": "blocked"}`)))
		for _, status := range []int{401, 404, 408, 429, 501} {
			assert.True(t, isWhole(t, failWith(status)), status)
		}
		assert.True(t, isWhole(t, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })))
	})
}

func TestA400IsARefusalUntilTheServerHasTakenAKey(t *testing.T) {
	server := testrouter.New("")
	c := newClient(t, origin, server)
	server.Behave(testrouter.Behaviour{Status: http.StatusBadRequest})
	_, err := deliver(t.Context(), c, 1)
	require.ErrorIs(t, err, errRefused)

	server.Behave(testrouter.Behaviour{})
	_, err = deliver(t.Context(), c, 1)
	require.NoError(t, err)
	server.Behave(testrouter.Behaviour{Status: http.StatusBadRequest})
	_, err = deliver(t.Context(), c, 1)
	assert.EqualError(t, err, "HTTP 400 Bad Request: told to fail")
}

func TestTheLegacyProviderLosesOnlyRefusedKeys(t *testing.T) {
	var hashes []multihash.Multihash
	for i := range 500 {
		hashes = append(hashes, hashOf(i))
	}
	raw := func(i int) cid.Cid { return cid.NewCidV1(cid.Raw, hashes[i]) }
	for _, status := range []int{400, 451, 500} {
		virtualtime.Test(t, func(t *testing.T) {
			server := testrouter.New("")
			server.Behave(testrouter.Behaviour{Status: status, Refuse: []cid.Cid{raw(0), raw(333)}})
			c := newClient(t, origin, server)
			require.Error(t, c.Provide(t.Context(), raw(0), true))
			require.NoError(t, c.Provide(t.Context(), raw(1), true), "one key does not pause the others")

			var refused *provider.RefusedError
			require.ErrorAs(t, c.ProvideMany(t.Context(), hashes), &refused)
			assert.Equal(t, []multihash.Multihash{hashes[0], hashes[333]}, refused.Keys)
			assert.Len(t, server.Ledger().Keys, 498)

			server.Behave(testrouter.Behaviour{Status: status})
			server.Reset()
			err := c.ProvideMany(t.Context(), hashes)
			require.Error(t, err)
			assert.NotErrorAs(t, err, &refused)
			assert.LessOrEqual(t, server.Ledger().Requests, 3*(maxFailedInARow+1), "a server that is down is not asked key by key")
		})
	}
}

func TestALookUpThatFindsNothingSlowlyIsEmpty(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		asked := 0
		found, err := find(t.Context(), newClient(t, origin, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			asked++
			http.Error(w, "delegate error: context deadline exceeded", http.StatusInternalServerError)
		})))
		assert.NoError(t, err)
		assert.Equal(t, []int{0, 1}, []int{found, asked})
	})

	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", typeNDJSON)
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
	}))
	defer server.Close()
	c := newClient(t, server.URL, nil)
	c.http.Transport, c.config.Timeout = c.transport, time.Second
	_, err := find(t.Context(), c)
	assert.NoError(t, err, "a stream that stays empty")
}

func TestAServerThatLacksAnOperationAbstains(t *testing.T) {
	key, _, err := crypto.GenerateEd25519Key(nil)
	require.NoError(t, err)
	id, err := peer.IDFromPrivateKey(key)
	require.NoError(t, err)
	record, err := ipns.NewRecord(key, path.FromCid(cid.NewCidV1(cid.Raw, hashOf(0))), 0, time.Now().Add(time.Hour), 0)
	require.NoError(t, err)
	value, err := ipns.MarshalRecord(record)
	require.NoError(t, err)
	name := string(ipns.NameFromPeer(id).RoutingKey())

	server := testrouter.New("")
	c := newClient(t, origin, server)
	for _, status := range []int{400, 405, 501} {
		server.Behave(testrouter.Behaviour{Status: status})
		_, err = find(t.Context(), c)
		assert.ErrorIs(t, err, routing.ErrNotSupported, status)
		assert.ErrorIs(t, c.Peer(t.Context(), id, nil), routing.ErrNotSupported, status)
		assert.ErrorIs(t, c.Values(t.Context(), finder.Query{Key: name}, nil), routing.ErrNotSupported, status)
		assert.ErrorIs(t, c.PutValue(t.Context(), name, value), routing.ErrNotSupported, status)
	}
	server.Behave(testrouter.Behaviour{Status: 400, Refuse: []cid.Cid{peer.ToCid(id)}})
	assert.True(t, finder.Failed(c.PutValue(t.Context(), name, value)), "a 400 for one name is a failure")
}

func TestA400ForTheFirstKeyAloneIsNoRefusal(t *testing.T) {
	refused := cid.NewCidV1(cid.Raw, hashOf(0)).String()
	c := newClient(t, origin, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if body, _ := io.ReadAll(r.Body); strings.Contains(string(body), refused) {
			w.WriteHeader(http.StatusBadRequest)
		}
	}))
	_, err := deliver(t.Context(), c, 1)
	assert.EqualError(t, err, "HTTP 400 Bad Request")
}

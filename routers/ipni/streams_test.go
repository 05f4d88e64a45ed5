package ipni

import (
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/ipni/go-libipni/dagsync/ipnisync"
	"github.com/libp2p/go-libp2p/core/host"
	libp2phttp "github.com/libp2p/go-libp2p/p2p/http"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/testindexer"
	"herald/routers/routertest"
)

func startEcho(t *testing.T, h host.Host) {
	neighbour := &libp2phttp.Host{StreamHost: h}
	neighbour.SetHTTPHandler("/echo", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		_, _ = w.Write(body)
	}))
	go func() { _ = neighbour.Serve() }()
	t.Cleanup(func() { _ = neighbour.Close() })
	require.Eventually(t, func() bool { return slices.Contains(h.Mux().Protocols(), httpProtocol) }, patience, poll)
}

// useEcho finds the neighbour as its clients do, through the list of protocols.
func useEcho(t *testing.T, server host.Host, besideChain bool) {
	streams := routertest.NewEnv(t).Host
	require.EventuallyWithT(t, func(c *assert.CollectT) {
		client := &libp2phttp.Host{StreamHost: streams}
		echo, err := client.NamespacedClient("/echo", *host.InfoFromHost(server))
		require.NoError(c, err)
		protocols, _ := client.GetPeerMetadata(server.ID())
		_, listed := protocols[ipnisync.ProtocolID]
		require.Equal(c, besideChain, listed)

		text := strings.Repeat("body", 5000)
		reply, err := echo.Post("/"+text[:5000], "text/plain", strings.NewReader(text))
		require.NoError(c, err)
		defer reply.Body.Close()
		got, err := io.ReadAll(reply.Body)
		require.NoError(c, err)
		require.Equal(c, text, string(got))
	}, patience, poll)
}

func TestSharesHTTPOverLibp2p(t *testing.T) {
	for name, neighbourFirst := range map[string]bool{"with an earlier server": true, "with a later server": false} {
		t.Run(name, func(t *testing.T) {
			x := testindexer.New(t)
			cfg := testSettings(t, x.URL+"/announce")
			if neighbourFirst {
				startEcho(t, cfg.host)
			}
			p, err := openPublisher(t.Context(), cfg)
			require.NoError(t, err)
			if !neighbourFirst {
				startEcho(t, cfg.host)
			}
			useEcho(t, cfg.host, true)
			require.NoError(t, p.Sync(t.Context(), viewOf(keys(0, 100))))
			await(t, x, lists(100))

			require.NoError(t, p.close())
			useEcho(t, cfg.host, false)
		})
	}
}

func FuzzRequestPath(f *testing.F) {
	f.Add("GET /ipni/v1/ad/head?x=1 HTTP/1.1\r\n")
	f.Add(" ")
	f.Fuzz(func(t *testing.T, line string) {
		path := requestPath(line)
		require.True(t, strings.Contains(line, path) && !strings.ContainsAny(path, " ?"), path)
	})
}

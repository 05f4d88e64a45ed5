// Command indexer runs a test indexer for shell scripts. It prints its URL, under
// which it serves:
//
//	PUT /announce       announcements
//	GET /report         its figures, as JSON
//	GET /keys           the listed keys, as raw CIDs
//	GET /peer/ID/PATH   what a publisher serves at /PATH over libp2p
//	PUT, DELETE /refuse starts and stops refusing announcements
//	PUT, DELETE /break  starts and stops breaking off before the entries
//	POST /day           lets a day pass
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httputil"
	"os"
	"os/signal"
	"syscall"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"herald/internal/testkit/testindexer"
)

func main() {
	if err := serve(); err != nil {
		fmt.Fprintln(os.Stderr, "indexer:", err)
		os.Exit(1)
	}
}

func serve() error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	indexer, err := testindexer.Start()
	if err != nil {
		return err
	}
	indexer.Mux.HandleFunc("GET /report", func(w http.ResponseWriter, _ *http.Request) {
		_ = json.NewEncoder(w).Encode(indexer.Report())
	})
	indexer.Mux.HandleFunc("GET /keys", func(w http.ResponseWriter, _ *http.Request) {
		for _, key := range indexer.Keys() {
			fmt.Fprintln(w, cid.NewCidV1(cid.Raw, key))
		}
	})
	indexer.Mux.HandleFunc("GET /peer/{id}/{path...}", func(w http.ResponseWriter, r *http.Request) { askPeer(indexer, w, r) })
	indexer.Mux.HandleFunc("PUT /refuse", func(http.ResponseWriter, *http.Request) { indexer.Refuse(true) })
	indexer.Mux.HandleFunc("DELETE /refuse", func(http.ResponseWriter, *http.Request) { indexer.Refuse(false) })
	indexer.Mux.HandleFunc("PUT /break", func(http.ResponseWriter, *http.Request) { indexer.BreakOff(true) })
	indexer.Mux.HandleFunc("DELETE /break", func(http.ResponseWriter, *http.Request) { indexer.BreakOff(false) })
	indexer.Mux.HandleFunc("POST /day", func(_ http.ResponseWriter, r *http.Request) { indexer.PassDay(r.Context()) })
	fmt.Println(indexer.URL)
	<-ctx.Done()
	return indexer.Close()
}

func askPeer(indexer *testindexer.Indexer, w http.ResponseWriter, r *http.Request) {
	proxy := httputil.ReverseProxy{Rewrite: func(request *httputil.ProxyRequest) { request.Out.URL.Path = "/" + r.PathValue("path") }}
	id, err := peer.Decode(r.PathValue("id"))
	if err == nil {
		proxy.Transport, err = indexer.OverLibp2p(id)
	}
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	proxy.ServeHTTP(w, r)
}

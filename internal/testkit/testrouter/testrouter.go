// Package testrouter is boxo's /routing/v1 server on a memory store. It counts
// what reaches it and fails on request.
package testrouter

import (
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ipfs/boxo/routing/http/server"
	"github.com/prometheus/client_golang/prometheus"
)

// Ledger is what has arrived since the last Reset.
type Ledger struct {
	Requests, Announcements int
	// Keys counts the announcements of each multihash, written as a raw CIDv1.
	Keys                     map[string]int
	LargestBatch, MostAtOnce int
	// Addrs are those of the last announcement.
	Addrs []string
	// Records has the last announcement of each of Keys.
	Records map[string]Record
	// Names has the last stored record of each IPNS name, written in base 36.
	Names map[string]Name
}

// Record is an announcement that was stored.
type Record struct {
	Addrs []string
	At    time.Time
}

// Name is an IPNS record that was stored.
type Name struct {
	// Puts counts the stored records of the name.
	Puts     int
	Value    string
	Sequence uint64
	TTL      time.Duration
	Ends, At time.Time
}

// Server is an http.Handler. Scripts control it under /control/.
type Server struct {
	api http.Handler

	mu        sync.Mutex
	behaviour Behaviour
	ledger    Ledger
	atOnce    int
	store     store
}

// New returns a server for the API under prefix + "/routing/v1".
func New(prefix string) *Server {
	s := &Server{store: newStore()}
	s.Reset()
	s.api = http.StripPrefix(prefix, server.Handler(backend{s}, server.WithPrometheusRegistry(prometheus.NewRegistry())))
	return s
}

// Behave replaces the behaviour.
func (s *Server) Behave(behaviour Behaviour) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.behaviour = behaviour
}

// Reset empties the ledger. The records stay.
func (s *Server) Reset() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ledger = Ledger{Keys: map[string]int{}, Records: map[string]Record{}, Names: map[string]Name{}}
}

// Ledger returns a copy of the ledger.
func (s *Server) Ledger() Ledger {
	s.mu.Lock()
	defer s.mu.Unlock()
	ledger := s.ledger
	ledger.Keys, ledger.Addrs = maps.Clone(ledger.Keys), slices.Clone(ledger.Addrs)
	ledger.Records, ledger.Names = maps.Clone(ledger.Records), maps.Clone(ledger.Names)
	return ledger
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if command, ok := strings.CutPrefix(r.URL.Path, "/control/"); ok {
		s.control(w, r, command)
		return
	}
	s.mu.Lock()
	behaviour := s.behaviour
	s.ledger.Requests++
	s.atOnce++
	s.ledger.MostAtOnce = max(s.ledger.MostAtOnce, s.atOnce)
	s.mu.Unlock()
	select {
	case <-time.After(behaviour.Delay):
	case <-r.Context().Done():
	}
	// Counted out before the answer, which frees the client for its next request.
	s.mu.Lock()
	s.atOnce--
	s.mu.Unlock()

	switch {
	case behaviour.fails(r):
		w.Header().Set("Retry-After", behaviour.RetryAfter)
		http.Error(w, "told to fail", behaviour.Status)
	case behaviour.Authorization != "" && r.Header.Get("Authorization") != behaviour.Authorization:
		http.Error(w, "unknown credentials: "+r.Header.Get("Authorization"), http.StatusUnauthorized)
	case behaviour.EmptyReceipt && operation(r) == "PUT providers":
		s.api.ServeHTTP(httptest.NewRecorder(), r)
	default:
		s.api.ServeHTTP(w, r)
	}
}

func (s *Server) control(w http.ResponseWriter, r *http.Request, command string) {
	switch command {
	case "ledger":
		_ = json.NewEncoder(w).Encode(s.Ledger()) // the script sees a broken reply
	case "reset":
		s.Reset()
	case "behave":
		behaviour, err := parseBehaviour(r.URL.Query())
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		s.Behave(behaviour)
	default:
		http.NotFound(w, r)
	}
}

// Package testrouter is boxo's /routing/v1 server on a memory store. It counts
// what reaches it and fails on request.
package testrouter

import (
	"encoding/json"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/ipfs/boxo/routing/http/server"
	"github.com/prometheus/client_golang/prometheus"
)

// Behaviour says how requests are answered. The zero value is healthy.
type Behaviour struct {
	// Status, if set, is the answer to every request, with RetryAfter as a header.
	Status     int
	RetryAfter string
	// Delay comes before each answer.
	Delay time.Duration
	// TTL is returned for announcements; 0 returns what was asked for.
	TTL time.Duration
	// Authorization, if set, is required.
	Authorization string
}

// Ledger is what has arrived since the last Reset.
type Ledger struct {
	Requests, Announcements int
	// Keys counts the announcements of each multihash, written as a raw CIDv1.
	Keys                     map[string]int
	LargestBatch, MostAtOnce int
	// Addrs are those of the last announcement.
	Addrs []string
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
	s.ledger = Ledger{Keys: map[string]int{}}
}

// Ledger returns a copy of the ledger.
func (s *Server) Ledger() Ledger {
	s.mu.Lock()
	defer s.mu.Unlock()
	ledger := s.ledger
	ledger.Keys, ledger.Addrs = maps.Clone(ledger.Keys), slices.Clone(ledger.Addrs)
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
	case behaviour.Status != 0:
		w.Header().Set("Retry-After", behaviour.RetryAfter)
		http.Error(w, "told to fail", behaviour.Status)
	case behaviour.Authorization != "" && r.Header.Get("Authorization") != behaviour.Authorization:
		http.Error(w, "unknown credentials: "+r.Header.Get("Authorization"), http.StatusUnauthorized)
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
		// What is left out reads as zero.
		status, _ := strconv.Atoi(r.FormValue("status"))
		delay, _ := time.ParseDuration(r.FormValue("delay"))
		ttl, _ := time.ParseDuration(r.FormValue("ttl"))
		s.Behave(Behaviour{Status: status, RetryAfter: r.FormValue("retry-after"), Delay: delay, TTL: ttl, Authorization: r.FormValue("authorization")})
	default:
		http.NotFound(w, r)
	}
}

// Package testswarm runs unmodified kad-dht servers on loopback and counts what
// they receive, so that a provider is judged from outside.
//
// The servers start with the routing tables of a converged network and never
// refresh them: they open no connection of their own, and a killed server stays
// in the others' tables, as a departed peer does on a real network.
package testswarm

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/pnet"
	"github.com/libp2p/go-libp2p/core/protocol"
)

// The protocols of Kubo's two built-in DHTs.
const (
	WAN protocol.ID = "/ipfs/kad/1.0.0"
	LAN protocol.ID = "/ipfs/lan/kad/1.0.0"
)

const (
	// DefaultUserAgent makes the servers pass for Kubo nodes.
	DefaultUserAgent = "kubo/0.43.1"

	defaultReplication = 20
	// Each further bit doubles the search for an identity.
	maxPrefixBits = 12
	// The ledger numbers servers in 16 bits.
	maxServers = 1 << 16
)

// Config describes a swarm. Only Servers is required.
type Config struct {
	Servers     int
	Protocol    protocol.ID // default WAN
	UserAgent   string      // default DefaultUserAgent
	Replication int         // bucket size, and holders that a key should have; default 20
	PSK         pnet.PSK    // makes it a private network
	Seed        uint64      // decides identities and routing tables
	Prefix      string      // bits that every ID starts with in the keyspace, such as "0110"

	// RoundTrip is the median of the servers' round trips, which are log-normal
	// with RoundTripSigma. They apply to connections that a server accepts.
	RoundTrip      time.Duration
	RoundTripSigma float64

	// DiscardRecords keeps provider records out of the servers' datastores. They
	// are still counted, but cannot be looked up.
	DiscardRecords bool
	// OnRecord, if set, sees each valid provider record. Calls are concurrent.
	OnRecord func(server int, provider peer.ID, key []byte)
}

// Swarm is a set of servers, numbered from 0. Its methods may be called concurrently.
type Swarm struct {
	config  Config
	ledger  *ledger
	traffic *trafficCounter

	mu      sync.Mutex
	random  *rand.Rand
	servers []*server
}

// Start returns once all servers listen and know their neighbours.
func Start(config Config) (*Swarm, error) {
	if err := config.complete(); err != nil {
		return nil, err
	}
	s := &Swarm{
		config:  config,
		ledger:  newLedger(),
		traffic: newTrafficCounter(),
		random:  rand.New(rand.NewPCG(config.Seed, 0)),
	}
	if _, err := s.Add(config.Servers); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (c *Config) complete() error {
	if c.Replication < 0 {
		return fmt.Errorf("replication is %d: it cannot be negative", c.Replication)
	}
	if c.RoundTrip < 0 || c.RoundTripSigma < 0 {
		return errors.New("the round trip and its sigma cannot be negative")
	}
	if len(c.Prefix) > maxPrefixBits {
		return fmt.Errorf("prefix %q is longer than %d bits", c.Prefix, maxPrefixBits)
	}
	for _, bit := range c.Prefix {
		if bit != '0' && bit != '1' {
			return fmt.Errorf("prefix %q must consist of 0 and 1", c.Prefix)
		}
	}
	if c.Protocol == "" {
		c.Protocol = WAN
	}
	if c.UserAgent == "" {
		c.UserAgent = DefaultUserAgent
	}
	if c.Replication == 0 {
		c.Replication = defaultReplication
	}
	return nil
}

// Add starts count more servers, enters them in the routing tables that have
// room, and returns their numbers.
func (s *Swarm) Add(count int) ([]int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if count < 1 || len(s.servers)+count > maxServers {
		return nil, fmt.Errorf("cannot start %d servers: a swarm has 1 to %d", count, maxServers)
	}
	added := make([]int, 0, count)
	for range count {
		srv, err := newServer(s, len(s.servers))
		if err != nil {
			return nil, err
		}
		if err := srv.start(); err != nil {
			return nil, err
		}
		s.servers = append(s.servers, srv)
		added = append(added, srv.number)
	}
	return added, s.converge()
}

// converge fills each live server's buckets with a random choice of live servers.
func (s *Swarm) converge() error {
	live := s.liveServers()
	candidates := append([]*server(nil), live...)
	for _, srv := range live {
		s.random.Shuffle(len(candidates), func(i, j int) {
			candidates[i], candidates[j] = candidates[j], candidates[i]
		})
		if err := srv.learn(candidates); err != nil {
			return err
		}
	}
	return nil
}

func (s *Swarm) liveServers() []*server {
	var live []*server
	for _, srv := range s.servers {
		if srv.dht != nil {
			live = append(live, srv)
		}
	}
	return live
}

// Death is the way in which a killed server fails a dialer.
type Death string

const (
	// Refuse closes the port, so a dial fails at once.
	Refuse Death = "refuse"
	// Silent accepts connections and says nothing, so a dial runs into its timeout.
	Silent Death = "silent"
)

// Kill stops servers and leaves them in the others' routing tables.
func (s *Swarm) Kill(death Death, numbers ...int) error {
	if death != Refuse && death != Silent {
		return fmt.Errorf("unknown death %q: use %q or %q", death, Refuse, Silent)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.checkNumbers(numbers); err != nil {
		return err
	}
	for _, number := range numbers {
		if err := s.servers[number].kill(death); err != nil {
			return err
		}
	}
	return nil
}

// Revive restarts killed servers with their identity, address and records.
func (s *Swarm) Revive(numbers ...int) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.checkNumbers(numbers); err != nil {
		return err
	}
	for _, number := range numbers {
		if srv := s.servers[number]; srv.dht == nil {
			if err := errors.Join(srv.stop(), srv.start()); err != nil {
				return err
			}
		}
	}
	return s.converge()
}

func (s *Swarm) checkNumbers(numbers []int) error {
	for _, number := range numbers {
		if number < 0 || number >= len(s.servers) {
			return fmt.Errorf("no server %d: the swarm has 0 to %d", number, len(s.servers)-1)
		}
	}
	return nil
}

// Interceptor handles a DHT stream in a server's place. It may pass the stream,
// or a wrapper of it, on to serve, which is kad-dht's handler.
type Interceptor func(stream network.Stream, serve network.StreamHandler)

// Intercept hands a server's new streams to intercept; nil restores kad-dht's handler.
func (s *Swarm) Intercept(number int, intercept Interceptor) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.servers[number].interceptor.Store(&intercept)
}

// Server describes one server.
type Server struct {
	Number int
	Info   peer.AddrInfo
	Live   bool
}

// Servers lists all servers, killed ones included, by number.
func (s *Swarm) Servers() []Server {
	s.mu.Lock()
	defer s.mu.Unlock()
	list := make([]Server, len(s.servers))
	for i, srv := range s.servers {
		list[i] = Server{Number: i, Info: srv.info(), Live: srv.dht != nil}
	}
	return list
}

// Bootstrap returns the first count live servers, or all if there are fewer.
func (s *Swarm) Bootstrap(count int) []peer.AddrInfo {
	var infos []peer.AddrInfo
	for _, srv := range s.Servers() {
		if srv.Live && len(infos) < count {
			infos = append(infos, srv.Info)
		}
	}
	return infos
}

// DHT returns a server's kad-dht instance, or nil while the server is killed.
func (s *Swarm) DHT(number int) *dht.IpfsDHT {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.servers[number].dht
}

// Reset zeroes all counts and forgets who received what. The servers keep their
// stored records and their connections.
func (s *Swarm) Reset() {
	s.ledger.reset()
	s.traffic.reset()
}

// Close stops all servers.
func (s *Swarm) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	var errs []error
	for _, srv := range s.servers {
		errs = append(errs, srv.stop())
	}
	return errors.Join(errs...)
}

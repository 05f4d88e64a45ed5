// Package control drives a test swarm that runs in another process, over
// net/rpc on loopback.
package control

import (
	"context"
	"fmt"
	"net"
	"net/rpc"
	"os"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"

	"herald/internal/testkit/testswarm"
)

// Serve answers clients until ctx ends or one of them calls Stop. Its address
// is in the file addressFile for as long as it does.
func Serve(ctx context.Context, swarm *testswarm.Swarm, addressFile string) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	server := rpc.NewServer()
	if err := server.RegisterName("Swarm", &service{ctx: ctx, stop: stop, swarm: swarm}); err != nil {
		return err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = listener.Close() })

	// Renamed into place, because scripts take the file's presence to mean ready.
	if err := os.WriteFile(addressFile+".new", []byte(listener.Addr().String()), 0o600); err != nil {
		return err
	}
	if err := os.Rename(addressFile+".new", addressFile); err != nil {
		return err
	}
	defer os.Remove(addressFile)

	for {
		conn, err := listener.Accept()
		if ctx.Err() != nil {
			return nil
		}
		if err != nil {
			return err
		}
		go server.ServeConn(conn)
	}
}

// Query selects records.
type Query struct {
	From     string                // a provider's raw peer ID; empty for anyone
	Keys     []multihash.Multihash // for Placement and Wait
	Coverage float64               // for Wait
	Timeout  time.Duration         // for Wait and FindProviders
}

// Kill names servers and their death.
type Kill struct {
	Death   testswarm.Death
	Servers []int
}

// Value names servers and a value record for them to hold.
type Value struct {
	Key     string
	Data    []byte
	Servers []int
}

// Provision names a key, and the server that is to be listed as its provider.
type Provision struct {
	Key      []byte
	Provider int
}

// Server describes one server.
type Server struct {
	Number  int
	Address string // with /p2p/
	Live    bool
}

// Provider is a provider record as a client sees it.
type Provider struct {
	ID    string
	Addrs []string
}

type service struct {
	ctx   context.Context
	stop  context.CancelFunc
	swarm *testswarm.Swarm
}

func (s *service) Servers(_ bool, reply *[]Server) error {
	for _, server := range s.swarm.Servers() {
		address := fmt.Sprintf("%s/p2p/%s", server.Info.Addrs[0], server.Info.ID)
		*reply = append(*reply, Server{Number: server.Number, Address: address, Live: server.Live})
	}
	return nil
}

func (s *service) Traffic(q Query, reply *testswarm.Traffic) error {
	*reply = s.swarm.Traffic(peer.ID(q.From))
	return nil
}

func (s *service) Keys(q Query, reply *[]multihash.Multihash) error {
	*reply = s.swarm.Keys(peer.ID(q.From))
	return nil
}

func (s *service) Placement(q Query, reply *testswarm.Placement) error {
	*reply = s.swarm.Placement(peer.ID(q.From), q.Keys)
	return nil
}

func (s *service) Wait(q Query, reply *testswarm.Placement) (err error) {
	ctx, cancel := context.WithTimeout(s.ctx, q.Timeout)
	defer cancel()
	*reply, err = s.swarm.Wait(ctx, peer.ID(q.From), q.Keys, q.Coverage)
	return err
}

func (s *service) Receipts(q Query, reply *[]testswarm.Receipt) error {
	for _, key := range q.Keys {
		*reply = append(*reply, s.swarm.Receipts(peer.ID(q.From), key)...)
	}
	return nil
}

func (s *service) Closest(key []byte, reply *[]int) error {
	*reply = s.swarm.Closest(key)
	return nil
}

func (s *service) FindProviders(q Query, reply *[]Provider) error {
	ctx, cancel := context.WithTimeout(s.ctx, q.Timeout)
	defer cancel()
	for _, key := range q.Keys {
		infos, err := s.swarm.FindProviders(ctx, key)
		if err != nil {
			return err
		}
		for _, info := range infos {
			provider := Provider{ID: info.ID.String()}
			for _, addr := range info.Addrs {
				provider.Addrs = append(provider.Addrs, addr.String())
			}
			*reply = append(*reply, provider)
		}
	}
	return nil
}

func (s *service) Values(key string, reply *[][]byte) (err error) {
	*reply, err = s.swarm.Values(s.ctx, key)
	return err
}

func (s *service) SetValue(v Value, _ *bool) error {
	return s.swarm.SetValue(s.ctx, v.Key, v.Data, v.Servers...)
}

func (s *service) SetProvider(p Provision, _ *bool) error {
	return s.swarm.SetProvider(s.ctx, p.Key, p.Provider)
}

func (s *service) Add(count int, reply *[]int) (err error) {
	*reply, err = s.swarm.Add(count)
	return err
}

func (s *service) Kill(k Kill, _ *bool) error { return s.swarm.Kill(k.Death, k.Servers...) }

func (s *service) Revive(servers []int, _ *bool) error { return s.swarm.Revive(servers...) }

func (s *service) Reset(bool, *bool) error {
	s.swarm.Reset()
	return nil
}

func (s *service) Stop(bool, *bool) error {
	s.stop()
	return nil
}

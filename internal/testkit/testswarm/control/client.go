package control

import (
	"errors"
	"fmt"
	"io"
	"net/rpc"
	"os"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multihash"

	"herald/internal/testkit/testswarm"
)

// Client mirrors the methods of testswarm.Swarm.
type Client struct{ rpc *rpc.Client }

// Dial connects to the swarm that wrote addressFile.
func Dial(addressFile string) (*Client, error) {
	address, err := os.ReadFile(addressFile)
	if err != nil {
		return nil, fmt.Errorf("no swarm is running: %w", err)
	}
	client, err := rpc.Dial("tcp", string(address))
	if err != nil {
		return nil, fmt.Errorf("the swarm of %s does not answer: %w", addressFile, err)
	}
	return &Client{client}, nil
}

func (c *Client) Close() error { return c.rpc.Close() }

func call[Reply, Request any](c *Client, method string, request Request) (Reply, error) {
	var reply Reply
	err := c.rpc.Call("Swarm."+method, request, &reply)
	return reply, err
}

func (c *Client) Servers() ([]Server, error) { return call[[]Server](c, "Servers", true) }

// Bootstrap returns the addresses of the first count live servers.
func (c *Client) Bootstrap(count int) ([]string, error) {
	servers, err := c.Servers()
	var addresses []string
	for _, server := range servers {
		if server.Live && len(addresses) < count {
			addresses = append(addresses, server.Address)
		}
	}
	return addresses, err
}

func (c *Client) Traffic(from peer.ID) (testswarm.Traffic, error) {
	return call[testswarm.Traffic](c, "Traffic", Query{From: string(from)})
}

func (c *Client) Keys(from peer.ID) ([]multihash.Multihash, error) {
	return call[[]multihash.Multihash](c, "Keys", Query{From: string(from)})
}

func (c *Client) Placement(from peer.ID, keys []multihash.Multihash) (testswarm.Placement, error) {
	return call[testswarm.Placement](c, "Placement", Query{From: string(from), Keys: keys})
}

func (c *Client) Wait(from peer.ID, keys []multihash.Multihash, coverage float64, timeout time.Duration) (testswarm.Placement, error) {
	return call[testswarm.Placement](c, "Wait", Query{From: string(from), Keys: keys, Coverage: coverage, Timeout: timeout})
}

func (c *Client) Receipts(from peer.ID, keys ...multihash.Multihash) ([]testswarm.Receipt, error) {
	return call[[]testswarm.Receipt](c, "Receipts", Query{From: string(from), Keys: keys})
}

func (c *Client) Closest(key []byte) ([]int, error) { return call[[]int](c, "Closest", key) }

func (c *Client) FindProviders(timeout time.Duration, keys ...multihash.Multihash) ([]Provider, error) {
	return call[[]Provider](c, "FindProviders", Query{Keys: keys, Timeout: timeout})
}

func (c *Client) Values(key string) ([][]byte, error) { return call[[][]byte](c, "Values", key) }

func (c *Client) SetValue(key string, value []byte, servers ...int) error {
	_, err := call[bool](c, "SetValue", Value{Key: key, Data: value, Servers: servers})
	return err
}

func (c *Client) SetProvider(key []byte, provider int) error {
	_, err := call[bool](c, "SetProvider", Provision{Key: key, Provider: provider})
	return err
}

func (c *Client) Add(count int) ([]int, error) { return call[[]int](c, "Add", count) }

func (c *Client) Kill(death testswarm.Death, servers ...int) error {
	_, err := call[bool](c, "Kill", Kill{Death: death, Servers: servers})
	return err
}

func (c *Client) Revive(servers ...int) error {
	_, err := call[bool](c, "Revive", servers)
	return err
}

func (c *Client) Reset() error {
	_, err := call[bool](c, "Reset", true)
	return err
}

// Stop ends the swarm's process, which may exit before it replies.
func (c *Client) Stop() error {
	if _, err := call[bool](c, "Stop", true); !errors.Is(err, io.ErrUnexpectedEOF) {
		return err
	}
	return nil
}

package stranger

import (
	"context"
	"errors"

	"github.com/ipfs/go-cid"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	record "github.com/libp2p/go-libp2p-record"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// maxIdleConns leaves the next look-up room under the host's limit.
const maxIdleConns = 48

// Network is a DHT that a stranger can join.
type Network struct {
	Protocol protocol.ID
	// Public DHTs ignore private addresses.
	Public bool
	// Servers stand in for a stranger's routing table.
	Servers   []peer.AddrInfo
	Validator record.Validator
	// Follows, if set, tells which of the servers named in a reply may be asked.
	Follows func(peer.AddrInfo) bool
}

// Usable returns the addresses that clients of the DHT accept.
func (n Network) Usable(addrs []multiaddr.Multiaddr) []multiaddr.Multiaddr {
	if n.Public {
		return multiaddr.FilterAddrs(addrs, manet.IsPublicAddr)
	}
	return addrs
}

func (n Network) follows(_ any, server peer.AddrInfo) bool {
	inScope := dht.PrivateQueryFilter
	if n.Public {
		inScope = dht.PublicQueryFilter
	}
	return inScope(nil, server) && (n.Follows == nil || n.Follows(server))
}

// Client is kad-dht's unmodified client, which most strangers run, on a host of
// its own. It makes one look-up at a time.
type Client struct {
	stranger *Stranger
	dht      *dht.IpfsDHT
}

// Join starts a client. It dials nobody until it is asked something.
func Join(rules Rules, n Network) (*Client, error) {
	s, err := New(rules)
	if err != nil {
		return nil, err
	}
	client, err := dht.New(s.host,
		dht.Mode(dht.ModeClient), dht.DisableAutoRefresh(), dht.Validator(n.Validator),
		// Any other prefix than Amino's keeps kad-dht from insisting on its validators.
		dht.ProtocolPrefix(n.Protocol), dht.V1ProtocolOverride(n.Protocol),
		dht.QueryFilter(n.follows), dht.AddressFilter(n.Usable),
	)
	if err != nil {
		return nil, errors.Join(err, s.Close())
	}
	for _, server := range n.Servers {
		s.host.Peerstore().AddAddrs(server.ID, server.Addrs, peerstore.PermanentAddrTTL)
		_, _ = client.RoutingTable().TryAddPeer(server.ID, true, false) // a full bucket has enough
	}
	return &Client{s, client}, nil
}

// Close stops the client and its host.
func (c *Client) Close() error { return errors.Join(c.dht.Close(), c.stranger.Close()) }

// Connected tells whether the last look-up reached any server.
func (c *Client) Connected() bool { return len(c.stranger.host.Network().Conns()) > 0 }

// FindProvidersAsync is that of routing.Routing.
func (c *Client) FindProvidersAsync(ctx context.Context, key cid.Cid, count int) <-chan peer.AddrInfo {
	c.trim()
	return c.dht.FindProvidersAsync(ctx, key, count)
}

// SearchValue is that of routing.Routing.
func (c *Client) SearchValue(ctx context.Context, key string, options ...routing.Option) (<-chan []byte, error) {
	c.trim()
	return c.dht.SearchValue(ctx, key, options...)
}

// FindPeer returns all addresses that servers gave, where kad-dht returns them
// only once it has tried them.
func (c *Client) FindPeer(ctx context.Context, id peer.ID) (peer.AddrInfo, error) {
	c.trim()
	_, err := c.dht.FindPeer(ctx, id)
	if known := c.stranger.host.Peerstore().PeerInfo(id); len(known.Addrs) > 0 {
		return known, nil
	}
	return peer.AddrInfo{}, err
}

func (c *Client) trim() {
	conns := c.stranger.host.Network().Conns()
	for _, conn := range conns[min(len(conns), maxIdleConns):] {
		_ = conn.Close()
	}
}

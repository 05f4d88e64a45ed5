package kad

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"herald/provider/kad/internal/peermap"
	"herald/provider/kad/internal/sender"
	"herald/provider/kad/internal/table"
	"herald/provider/kad/internal/wire"
)

// templateLife is how soon records carry a changed address.
const templateLife = 100 * time.Millisecond

// templates are the records of one set of addresses, which name identifies.
type templates struct {
	full, short wire.Template
	name        string
}

// hostNetwork is a sender.Network on a libp2p host.
type hostNetwork struct {
	config Config
	table  *table.Keeper // nil if the routing table is left to kad-dht

	mu      sync.Mutex
	current templates
	made    time.Time
}

func (n *hostNetwork) Seeds() []sender.Seed {
	h := n.config.Dialer.host
	ids := n.config.Seeds()
	seeds := make([]sender.Seed, len(ids))
	for i, id := range ids {
		seeds[i] = sender.Seed{
			ID:        id,
			Connected: h.Network().Connectedness(id) == network.Connected,
			Addrs: func() []string {
				return n.config.Dialer.rankAddrs(slices.DeleteFunc(h.Peerstore().Addrs(id), isRelayed))
			},
		}
	}
	return seeds
}

func (n *hostNetwork) Open(ctx context.Context, server peermap.Contact, options sender.OpenOptions) (sender.Conn, error) {
	dialer, onDial, dialed := n.config.Dialer, options.OnDial, false
	options.OnDial = func() {
		dialed = true
		onDial()
	}
	end, err := dialer.acquire(ctx, server, options)
	if err != nil {
		return nil, err
	}
	// A server may have been named at one address and reached at another.
	if allowed := n.config.QueryFilter; allowed != nil && !allowed(dialer.host.Peerstore().PeerInfo(server.ID)) {
		end()
		return nil, fmt.Errorf("%w: the query filter refuses %s", sender.ErrDial, server.ID)
	}
	return &conn{
		network: n, end: end, server: server.ID, addr: dialer.poolHost.dialedAddr(server.ID),
		urgent: options.Urgent, dialed: dialed, eager: dialed && options.Lookup,
	}, nil
}

func (n *hostNetwork) templates(maxAge time.Duration) (templates, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if time.Since(n.made) < maxAge {
		return n.current, nil
	}
	addrs := n.config.Addrs()
	if len(addrs) == 0 {
		return templates{}, fmt.Errorf("%w: %w", sender.ErrLocal, errNoAddress)
	}
	full, short, err := wire.NewTemplates(n.config.Dialer.host.ID(), addrs)
	if err != nil {
		return templates{}, fmt.Errorf("%w: %w", sender.ErrLocal, err)
	}
	sum := sha256.Sum256([]byte(strings.Join(slices.Sorted(slices.Values(packAddrs(addrs))), "\x00")))
	n.current, n.made = templates{full, short, string(sum[:])}, time.Now()
	return n.current, nil
}

// addrsName implements sender.Config.Addrs. With no address it returns a name that
// no server has confirmed.
func (n *hostNetwork) addrsName() string {
	current, err := n.templates(0)
	if err != nil {
		return "none"
	}
	return current.name
}

// mayPing reports whether a server claims software that answers PING and keeps
// addresses per peer. Applications set their own user agents, so the claim only
// decides whether that is tried. Rust servers log a warning for each try.
func (n *hostNetwork) mayPing(id peer.ID) bool {
	agent, _ := n.config.Dialer.poolHost.agent(id)
	return slices.ContainsFunc([]string{"kubo/", "go-ipfs/", "go-libp2p", "helia/", "js-libp2p"}, func(name string) bool {
		return strings.Contains(agent, name)
	})
}

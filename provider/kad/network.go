package kad

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"herald/provider/kad/internal/peermap"
	"herald/provider/kad/internal/sender"
	"herald/provider/kad/internal/wire"
)

// templateLife is how soon records carry a changed address.
const templateLife = 100 * time.Millisecond

// hostNetwork is a sender.Network on a libp2p host.
type hostNetwork struct {
	config Config

	mu          sync.Mutex
	full, short wire.Template
	made        time.Time
}

func (n *hostNetwork) Seeds() []sender.Seed {
	h := n.config.Dialer.host
	ids := n.config.Seeds()
	seeds := make([]sender.Seed, len(ids))
	for i, id := range ids {
		seeds[i] = sender.Seed{
			ID:        id,
			Connected: h.Network().Connectedness(id) == network.Connected,
			Addrs:     func() []string { return packAddrs(slices.DeleteFunc(h.Peerstore().Addrs(id), isRelayed)) },
		}
	}
	return seeds
}

func (n *hostNetwork) Open(ctx context.Context, server peermap.Contact, options sender.OpenOptions) (sender.Conn, error) {
	dialer := n.config.Dialer
	lease, err := dialer.lease(ctx, server, options)
	if err != nil {
		return nil, err
	}
	// A server may have been named at one address and reached at another.
	if allowed := n.config.QueryFilter; allowed != nil && !allowed(dialer.host.Peerstore().PeerInfo(server.ID)) {
		lease.release()
		return nil, fmt.Errorf("%w: the query filter refuses %s", sender.ErrDial, server.ID)
	}
	return &conn{network: n, lease: lease, server: server.ID, urgent: options.Urgent, dialect: n.dialectOf(server.ID)}, nil
}

func (n *hostNetwork) templates() (full, short wire.Template, err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if time.Since(n.made) > templateLife {
		addrs := n.config.Addrs()
		if len(addrs) == 0 {
			return nil, nil, fmt.Errorf("%w: %w", sender.ErrLocal, errNoAddress)
		}
		if n.full, n.short, err = wire.NewTemplates(n.config.Dialer.host.ID(), addrs); err != nil {
			return nil, nil, fmt.Errorf("%w: %w", sender.ErrLocal, err)
		}
		n.made = time.Now()
	}
	return n.full, n.short, nil
}

// dialect is the family of a server's software, as far as it says.
type dialect int

const (
	// An unknown server is treated as Rust: it keeps addresses per record, and
	// closes the stream on PING.
	unknownDialect dialect = iota
	goDialect
	jsDialect
)

func (n *hostNetwork) dialectOf(id peer.ID) dialect {
	stored, _ := n.config.Dialer.host.Peerstore().Get(id, "AgentVersion")
	agent, _ := stored.(string)
	switch {
	case strings.HasPrefix(agent, "kubo/"), strings.HasPrefix(agent, "go-ipfs/"), strings.Contains(agent, "go-libp2p"):
		return goDialect
	case strings.HasPrefix(agent, "helia/"), strings.Contains(agent, "js-libp2p"):
		return jsDialect
	}
	return unknownDialect
}

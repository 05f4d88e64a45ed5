package kad

import (
	"cmp"
	"slices"

	"github.com/libp2p/go-libp2p/core/transport"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// anyIP stands for the address that a DNS name will resolve to.
var anyIP = multiaddr.StringCast("/ip4/0.0.0.0")

// hasTransport reports whether the node has a transport for an address.
func (d *Dialer) hasTransport(addr multiaddr.Multiaddr) bool {
	swarm, ok := d.host.Network().(interface {
		TransportForDialing(multiaddr.Multiaddr) transport.Transport
	})
	if !ok || len(addr) == 0 {
		return len(addr) > 0
	}
	switch addr[0].Code() {
	case multiaddr.P_DNSADDR:
		return true
	case multiaddr.P_DNS, multiaddr.P_DNS4, multiaddr.P_DNS6:
		addr = anyIP.Encapsulate(addr[1:])
	}
	return swarm.TransportForDialing(addr) != nil
}

// addrKind is what decides whether an address works from here: its protocols,
// the IP family among them, and its reach.
type addrKind struct {
	protocols        [6]int
	public, loopback bool
}

func kindOf(addr multiaddr.Multiaddr) addrKind {
	kind := addrKind{public: manet.IsPublicAddr(addr), loopback: manet.IsIPLoopback(addr)}
	for i := range min(len(addr), len(kind.protocols)) {
		kind.protocols[i] = addr[i].Code()
	}
	return kind
}

// rankAddrs packs a server's addresses, best first, since the map keeps only a
// few. Those that the node can dial lead, and one of each kind comes before the
// second of any. Among equals the short ones, plain TCP and QUIC, are preferred.
func (d *Dialer) rankAddrs(addrs []multiaddr.Multiaddr) []string {
	type ranked struct {
		packed string
		rank   int
	}
	list, seen := make([]ranked, len(addrs)), map[addrKind]int{}
	for i, addr := range addrs {
		kind := kindOf(addr)
		if _, known := seen[kind]; !known && !d.hasTransport(addr) {
			seen[kind] = len(addrs)
		}
		list[i] = ranked{string(addr.Bytes()), seen[kind]}
		seen[kind]++
	}
	slices.SortStableFunc(list, func(a, b ranked) int { return cmp.Or(a.rank-b.rank, len(a.packed)-len(b.packed)) })
	packed := make([]string, len(list))
	for i, r := range list {
		packed[i] = r.packed
	}
	return packed
}

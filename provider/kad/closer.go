package kad

import (
	"slices"

	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p-kbucket/peerdiversity"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"herald/provider/internal/keyspace"
	"herald/provider/kad/internal/peermap"
)

const (
	// maxAddrBytes admits a WebTransport address with two certificate hashes
	// under a DNS name, and maxIDBytes any peer ID that libp2p makes.
	maxAddrBytes = 256
	maxIDBytes   = 64
	// maxAddrsRead bounds the parsing spent on one named server.
	maxAddrsRead = 64
)

// closerPeers filters a FIND_NODE reply as the DHT's own look-ups do.
func (c *Config) closerPeers(from peer.ID, target keyspace.Position, named []*pb.Message_Peer) *peermap.CloserPeers {
	t := &peermap.CloserPeers{Target: target}
	var infos []peer.AddrInfo
	for _, p := range named {
		id, err := peer.IDFromBytes(p.GetId())
		if err != nil || len(id) > maxIDBytes || id == from || id == c.Dialer.host.ID() {
			continue
		}
		t.Named = append(t.Named, keyspace.Locate([]byte(id)))
		if info, allowed := c.admit(peer.AddrInfo{ID: id, Addrs: parseAddrs(p.GetAddrs())}); allowed {
			infos = append(infos, info)
		}
	}
	for _, info := range withoutCrowdedGroups(infos, c.MaxPeersPerIPGroup) {
		t.Contacts = append(t.Contacts, peermap.Contact{ID: info.ID, Addrs: c.Dialer.rankAddrs(info.Addrs)})
	}
	return t
}

// admit applies the address and query filters.
func (c *Config) admit(info peer.AddrInfo) (peer.AddrInfo, bool) {
	info.Addrs = slices.DeleteFunc(info.Addrs, isRelayed)
	if c.AddrFilter != nil {
		info.Addrs = c.AddrFilter(info.Addrs)
	}
	return info, len(info.Addrs) > 0 && (c.QueryFilter == nil || c.QueryFilter(info))
}

func isRelayed(addr multiaddr.Multiaddr) bool {
	return slices.ContainsFunc(addr, func(c multiaddr.Component) bool { return c.Code() == multiaddr.P_CIRCUIT })
}

// withoutCrowdedGroups drops every server that has an address in an IP group
// with more than limit of them.
func withoutCrowdedGroups(infos []peer.AddrInfo, limit int) []peer.AddrInfo {
	if limit == 0 {
		return infos
	}
	members := map[string][]peer.ID{}
	for _, info := range infos {
		for _, addr := range info.Addrs {
			if group := ipGroup(addr); group != "" && !slices.Contains(members[group], info.ID) {
				members[group] = append(members[group], info.ID)
			}
		}
	}
	for _, ids := range members {
		if len(ids) > limit {
			infos = slices.DeleteFunc(infos, func(info peer.AddrInfo) bool { return slices.Contains(ids, info.ID) })
		}
	}
	return infos
}

// ipGroup returns the group that kad-dht puts an address in, or "" for a DNS name.
func ipGroup(addr multiaddr.Multiaddr) string {
	ip, err := manet.ToIP(addr)
	if err != nil {
		return ""
	}
	return string(peerdiversity.IPGroupKey(ip))
}

func packedIPGroup(packed string) string {
	addr, err := multiaddr.NewMultiaddrBytes([]byte(packed))
	if err != nil {
		return ""
	}
	return ipGroup(addr)
}

func parseAddrs(raw [][]byte) (addrs []multiaddr.Multiaddr) {
	for _, b := range raw[:min(len(raw), maxAddrsRead)] {
		if len(b) > maxAddrBytes {
			continue
		}
		if addr, err := multiaddr.NewMultiaddrBytes(b); err == nil {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}

func packAddrs(addrs []multiaddr.Multiaddr) []string {
	packed := make([]string, len(addrs))
	for i, addr := range addrs {
		packed[i] = string(addr.Bytes())
	}
	return packed
}

func unpackAddrs(packed []string) [][]byte {
	raw := make([][]byte, len(packed))
	for i, addr := range packed {
		raw[i] = []byte(addr)
	}
	return raw
}

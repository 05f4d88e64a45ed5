// Package peerlist matches peers against lists of peer IDs and IP ranges.
package peerlist

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// List is a set of peer IDs and IP ranges. The zero value is empty.
type List struct {
	ids    map[peer.ID]bool
	ranges []netip.Prefix
}

// Add takes a peer ID, a CIDR or an IP address.
func (l *List) Add(entry string) error {
	if id, err := peer.Decode(entry); err == nil {
		if l.ids == nil {
			l.ids = map[peer.ID]bool{}
		}
		l.ids[id] = true
		return nil
	}
	prefix, err := netip.ParsePrefix(entry)
	if ip, ipErr := netip.ParseAddr(entry); ipErr == nil {
		prefix, err = ip.Prefix(ip.BitLen())
	}
	switch {
	case err != nil:
		return errors.New("it is not a peer ID, an IP address or a CIDR such as 10.0.0.0/8")
	case prefix.Addr().Is4In6():
		return fmt.Errorf("it would match nothing, since IPv4 peers are compared in the form %s", prefix.Addr().Unmap())
	}
	l.ranges = append(l.ranges, prefix)
	return nil
}

// Empty tells whether the list has no entry.
func (l List) Empty() bool { return len(l.ids) == 0 && len(l.ranges) == 0 }

// Has tells whether the list has the peer's ID or one of its addresses.
func (l List) Has(info peer.AddrInfo) bool {
	return l.ids[info.ID] || slices.ContainsFunc(info.Addrs, l.covers)
}

func (l List) covers(addr multiaddr.Multiaddr) bool {
	if len(l.ranges) == 0 {
		return false
	}
	// A relayed address has the relay's IP, not the peer's.
	if slices.ContainsFunc(addr, func(c multiaddr.Component) bool { return c.Code() == multiaddr.P_CIRCUIT }) {
		return false
	}
	raw, err := manet.ToIP(addr)
	ip, valid := netip.AddrFromSlice(raw)
	return err == nil && valid && slices.ContainsFunc(l.ranges, func(r netip.Prefix) bool { return r.Contains(ip.Unmap()) })
}

// Filter admits the peers that Deny lacks and that Allow, unless empty, has.
type Filter struct{ Allow, Deny List }

// Open tells whether the filter admits everyone.
func (f Filter) Open() bool { return f.Allow.Empty() && f.Deny.Empty() }

// Admits applies the filter.
func (f Filter) Admits(info peer.AddrInfo) bool {
	return !f.Deny.Has(info) && (f.Allow.Empty() || f.Allow.Has(info))
}

// MayDial tells whether any peer could be admitted at an address, for a caller
// that does not check the connection. A DNS name may lead into a denied range.
func (f Filter) MayDial(addr multiaddr.Multiaddr) bool {
	if _, err := manet.ToIP(addr); err != nil && len(f.Deny.ranges) > 0 {
		return false
	}
	return len(f.Allow.ids) > 0 || len(f.Allow.ranges) == 0 || f.Allow.covers(addr)
}

// Bars tells whether a peer is refused whatever its address.
func (f Filter) Bars(id peer.ID) bool {
	return f.Deny.ids[id] || len(f.Allow.ids) > 0 && len(f.Allow.ranges) == 0 && !f.Allow.ids[id]
}

package kubocompat

import (
	"fmt"
	"slices"

	"github.com/ipfs/kubo/config"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// AnnouncedAddrs chooses as Kubo's unexported httpRouterAddrFunc does: Announce
// if set, or else the host's addresses, only the public ones if it has any; then
// AppendAnnounce.
func AnnouncedAddrs(hostAddrs func() []multiaddr.Multiaddr, section config.Addresses) (func() []multiaddr.Multiaddr, error) {
	fixed, err := parseAddrs("Addresses.Announce", section.Announce)
	if err != nil {
		return nil, err
	}
	appended, err := parseAddrs("Addresses.AppendAnnounce", section.AppendAnnounce)
	if err != nil {
		return nil, err
	}
	if len(fixed) > 0 {
		return func() []multiaddr.Multiaddr { return slices.Concat(fixed, without(appended, fixed)) }, nil
	}
	return func() []multiaddr.Multiaddr {
		// The host lists AppendAnnounce too, which must not count as its own public address.
		own := without(hostAddrs(), appended)
		if public := multiaddr.FilterAddrs(own, manet.IsPublicAddr); len(public) > 0 {
			own = public
		}
		return slices.Concat(own, appended)
	}, nil
}

func without(addrs, unwanted []multiaddr.Multiaddr) []multiaddr.Multiaddr {
	return multiaddr.FilterAddrs(addrs, func(a multiaddr.Multiaddr) bool { return !multiaddr.Contains(unwanted, a) })
}

func parseAddrs(setting string, texts []string) (addrs []multiaddr.Multiaddr, err error) {
	for _, text := range texts {
		addr, err := multiaddr.NewMultiaddr(text)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", setting, err)
		}
		addrs = append(addrs, addr)
	}
	return addrs, nil
}

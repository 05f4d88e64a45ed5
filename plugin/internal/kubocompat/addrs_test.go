package kubocompat

import (
	"fmt"
	"testing"

	"github.com/ipfs/kubo/config"
	"github.com/multiformats/go-multiaddr"
	"github.com/stretchr/testify/require"
)

func TestAnnouncedAddrs(t *testing.T) {
	const private, public, extra = "/ip4/10.0.0.1/tcp/1", "/ip4/1.2.3.4/tcp/1", "/ip4/1.2.3.5/tcp/1"
	for _, c := range []struct{ host, announce, appended, want []string }{
		{host: []string{private, public}, want: []string{public}},
		{host: []string{private}, want: []string{private}},
		{host: []string{extra, private}, appended: []string{extra}, want: []string{private, extra}},
		{host: []string{public}, announce: []string{private, extra}, appended: []string{extra}, want: []string{private, extra}},
	} {
		host, err := parseAddrs("host", c.host)
		require.NoError(t, err)
		addrs, err := AnnouncedAddrs(func() []multiaddr.Multiaddr { return host }, config.Addresses{Announce: c.announce, AppendAnnounce: c.appended})
		require.NoError(t, err)
		require.Equal(t, fmt.Sprint(c.want), fmt.Sprint(addrs()))
	}
}

package fxgraph

import (
	"reflect"
	"testing"

	"github.com/ipfs/kubo/config"
	"github.com/libp2p/go-libp2p"
	"github.com/stretchr/testify/require"

	"herald/provider/kad"
)

func TestTheHostGetsRoomForHeraldsDials(t *testing.T) {
	for name, c := range map[string]struct {
		variable          string
		descriptors, want int64
	}{
		"by default":            {"", 4096, 480},
		"the operator's number": {"16", 4096, 16},
		"fewer descriptors":     {"", 2048, 256},
		"hardly any":            {"", 512, 160},
	} {
		t.Setenv(kad.DialLimitVariable, c.variable)
		var cfg config.Config
		cfg.Swarm.ResourceMgr.MaxFileDescriptors = config.NewOptionalInteger(c.descriptors)
		_, err := prepareHost(nil, &cfg)
		require.NoError(t, err)
		h, err := libp2p.New(libp2p.NoListenAddrs, libp2p.DisableMetrics())
		require.NoError(t, err)
		limiter := reflect.ValueOf(h.Network()).Elem().FieldByName("limiter").Elem()
		require.Equal(t, c.want, limiter.FieldByName("fdLimit").Int(), name)
		require.NoError(t, h.Close())
	}
}

package kubocompat

import (
	"os"
	"reflect"
	"testing"

	"github.com/libp2p/go-libp2p"
	"github.com/stretchr/testify/require"

	"herald/provider/kad"
)

func TestLibp2pTakesTheWiderDialLimitUnlessTheOperatorSetOne(t *testing.T) {
	for operators, want := range map[string]int64{"": 480, "16": 16} {
		t.Setenv(kad.DialLimitVariable, operators)
		require.NoError(t, WidenDialLimit(1280))
		h, err := libp2p.New(libp2p.NoListenAddrs, libp2p.DisableMetrics())
		require.NoError(t, err)
		limiter := reflect.ValueOf(h.Network()).Elem().FieldByName("limiter").Elem()
		require.Equal(t, want, limiter.FieldByName("fdLimit").Int(), os.Getenv(kad.DialLimitVariable))
		require.NoError(t, h.Close())
	}
}

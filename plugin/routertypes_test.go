package plugin

import (
	"context"
	"testing"

	routinghelpers "github.com/libp2p/go-libp2p-routing-helpers"
	"github.com/stretchr/testify/require"

	"herald/configschema"
	"herald/plugin/internal/routingconfig"
	"herald/routers"
)

var extraType = routers.Type{
	Schema: configschema.Type{Name: "extra"},
	Build: func(context.Context, routers.Env, routers.Spec) (routers.Router, error) {
		return routinghelpers.Null{}, nil
	},
}

var extraPlugin = RouterTypes("extra", "1.0.0", extraType)

func TestAnotherPluginAddsARouterType(t *testing.T) {
	require.NoError(t, extraPlugin.Init(nil))
	require.NoError(t, extraPlugin.Init(nil), "a program may load its plugins again")
	types := routingconfig.Types()
	require.Equal(t, "extra", types[len(types)-1].Name)
	require.ErrorContains(t, RouterTypes("rival", "1.0.0", extraType).Init(nil), "already a router type")
}

package kubocompat

import (
	"reflect"

	"github.com/ipfs/boxo/routing/http/contentrouter"
	routinghelpers "github.com/libp2p/go-libp2p-routing-helpers"
	"github.com/libp2p/go-libp2p/core/routing"
)

// GroupMembers returns the members of a parallel group that Kubo has built.
func GroupMembers(group routing.Routing) ([]*routinghelpers.ParallelRouter, bool) {
	members, ok := field[[]*routinghelpers.ParallelRouter](group, "routers")
	if !ok {
		return nil, false
	}
	return *members, true
}

// DelegatedClient returns the place where one of Kubo's delegated routers keeps
// its HTTP client.
func DelegatedClient(router routing.Routing) (*contentrouter.Client, bool) {
	content, ok := field[routing.ContentRouting](router, "ContentRouting")
	if !ok {
		return nil, false
	}
	return field[contentrouter.Client](*content, "client")
}

// DelegatedEndpoint returns the URL that boxo's HTTP client asks.
func DelegatedEndpoint(client contentrouter.Client) (string, bool) {
	endpoint, ok := field[string](client, "baseURL")
	if !ok {
		return "", false
	}
	return *endpoint, true
}

// field returns the address of a field of the struct that owner points to.
func field[T any](owner any, name string) (*T, bool) {
	v := reflect.ValueOf(owner)
	if v.Kind() != reflect.Pointer || v.Elem().Kind() != reflect.Struct {
		return nil, false
	}
	f := v.Elem().FieldByName(name)
	if !f.IsValid() || f.Type() != reflect.TypeFor[T]() {
		return nil, false
	}
	return (*T)(f.Addr().UnsafePointer()), true
}

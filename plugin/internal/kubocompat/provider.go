package kubocompat

import (
	"context"
	"fmt"

	boxoprovider "github.com/ipfs/boxo/provider"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/ipfs/kubo/core/node"
	"github.com/ipfs/kubo/repo"
	irouting "github.com/ipfs/kubo/routing"
	"github.com/libp2p/go-libp2p-kad-dht/provider/keystore"
	"go.uber.org/fx"
)

// NoKeysForStock idles the loop that fills stock's keystore, which runs whatever
// the provider is.
func NoKeysForStock() boxoprovider.KeyChanFunc {
	return func(context.Context) (<-chan cid.Cid, error) {
		keys := make(chan cid.Cid)
		close(keys)
		return keys, nil
	}
}

// ScratchKeystore is what that loop resets, in place of the keystore on disk.
func ScratchKeystore() (*keystore.ResettableKeystore, error) {
	return keystore.NewResettableKeystore(dssync.MutexWrap(datastore.NewMapDatastore()))
}

// LegacySystem keeps Kubo from building a legacy provider beside the chosen one.
func LegacySystem(chosen node.DHTProvider) boxoprovider.System {
	if system, ok := chosen.(boxoprovider.System); ok {
		return system
	}
	return boxoprovider.NewNoopProvider()
}

// NewLegacyProvider calls Kubo's constructor, which is exported only as an fx
// option. The small graph is never started, so the caller sets the key provider
// and closes the result.
func NewLegacyProvider(option fx.Option, r repo.Repo, router irouting.ProvideManyRouter) (*node.LegacyProvider, error) {
	var built node.DHTProvider
	err := fx.New(
		fx.NopLogger,
		option,
		fx.Provide(func() (repo.Repo, irouting.ProvideManyRouter, boxoprovider.KeyChanFunc) { return r, router, nil }),
		fx.Populate(&built),
	).Err()
	if err != nil {
		return nil, err
	}
	stock, ok := built.(*node.LegacyProvider)
	if !ok {
		return nil, fmt.Errorf("expected the legacy provider from Kubo, not a %T", built)
	}
	return stock, nil
}

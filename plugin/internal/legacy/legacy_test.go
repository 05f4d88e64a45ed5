package legacy

import (
	"context"
	"errors"
	"testing"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	irouting "github.com/ipfs/kubo/routing"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"herald/migrations"
	"herald/plugin/internal/online"
)

// choosyRouter refuses one key.
type choosyRouter struct {
	irouting.ProvideManyRouter
	refused cid.Cid
}

func (r choosyRouter) Provide(_ context.Context, key cid.Cid, _ bool) error {
	if key == r.refused {
		return errors.New("refused")
	}
	return nil
}

func TestOnlyUnsentKeysStayNoted(t *testing.T) {
	l := &Provider{node: &online.Node{}, once: migrations.LegacyOnce{Repo: datastore.NewMapDatastore()}}
	noted := func(text string) cid.Cid {
		key, err := multihash.Sum([]byte(text), multihash.SHA2_256, -1)
		require.NoError(t, err)
		require.NoError(t, l.once.Note(t.Context(), []multihash.Multihash{key}))
		return cid.NewCidV1(cid.Raw, key)
	}
	sent, refused, interrupted := noted("sent"), noted("refused"), noted("interrupted")
	ended, end := context.WithCancel(t.Context())
	end()
	router := notingRouter{choosyRouter{refused: refused}, l}
	require.NoError(t, router.Provide(t.Context(), sent, true))
	require.Error(t, router.Provide(t.Context(), refused, true))
	require.NoError(t, router.Provide(ended, interrupted, true))

	var left []multihash.Multihash
	_, err := l.once.Drain(t.Context(), 10, func(_ context.Context, keys []multihash.Multihash) error {
		left = append(left, keys...)
		return nil
	})
	require.NoError(t, err)
	require.ElementsMatch(t, []multihash.Multihash{refused.Hash(), interrupted.Hash()}, left)
}

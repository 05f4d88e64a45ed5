package routers

import (
	"context"
	"errors"
	"fmt"

	"herald/configschema"
	"herald/routers/internal/tree"
)

// DefaultLostAdvertisements is how many advertisements a relisting withdraws
// without knowing whether they exist. Each costs an indexer one small request.
const DefaultLostAdvertisements = 1000

// Relister is a Router whose listings do not expire, and so are sent only once.
type Relister interface {
	// Relist has every key published again. It also withdraws up to lost
	// advertisements that were published after the repo was backed up. It returns
	// once the request is stored.
	Relist(ctx context.Context, lost uint64) error
}

// Relist asks each router that is a Relister, and returns their names.
func (t *Tree) Relist(ctx context.Context, lost uint64) (names []string, err error) {
	tree.Each(t.Tree, []configschema.Method{configschema.Provide}, func(name string, router tree.Router) {
		if relister, ok := router.(Relister); ok {
			names = append(names, name)
			if failure := relister.Relist(ctx, lost); failure != nil {
				err = errors.Join(err, fmt.Errorf("%s: %w", name, failure))
			}
		}
	})
	return names, err
}

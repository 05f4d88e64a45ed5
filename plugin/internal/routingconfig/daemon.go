package routingconfig

import (
	"errors"
	"strings"
	"sync"

	measure "github.com/ipfs/go-ds-measure"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/repo"
	"github.com/ipfs/kubo/repo/fsrepo"
	"go.uber.org/fx"

	"herald/configschema"
)

// Option turns a node's repo into a Repo while the node is built, so before it serves any command.
func Option() fx.Option {
	return fx.Invoke(func(r repo.Repo) error {
		if _, err := adopt(r, nil); !errors.Is(err, errNotOnDisk) {
			return err
		}
		return nil
	})
}

// OpenForDaemon makes plan the one that Plan returns. If Kubo would misread the
// Routing section, it opens the repo ahead of Kubo and corrects the config in memory.
func OpenForDaemon(root string, plan *configschema.Plan) (release func() error, err error) {
	daemonPlan.Store(plan)
	nothing := func() error { return nil }
	doc, err := read(root)
	if err != nil {
		return nil, err
	}
	given := doc.Get(routingKey, "Type").Str()
	// Such routers may form a cycle, which Kubo follows even under --routing=dht.
	overridden := strings.EqualFold(given, "custom") && !plan.Custom()
	if kuboDecodes(doc) && given == strings.ToLower(given) && !overridden {
		return nothing, nil
	}

	r, release, err := Open(root)
	if errors.Is(err, fsrepo.ErrNeedMigration) {
		return nothing, nil
	}
	if err != nil {
		return nil, err
	}
	if given != "" {
		r.cfg.Routing.Type = config.NewOptionalString(strings.ToLower(given))
	}
	if overridden {
		r.cfg.Routing.Routers, r.cfg.Routing.Methods = nil, nil
	}
	// The daemon has yet to switch metrics on, so those made at opening count nothing.
	r.datastore = sync.OnceValue(func() repo.Datastore { return measure.New("ipfs.fsrepo.datastore", r.Repo.Datastore()) })
	return release, nil
}

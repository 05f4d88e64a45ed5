// Package routingconfig stands between the Routing section of the config file
// and Kubo, whose struct for it drops unknown parameters, minds letter case and
// panics on some input. Here the file itself is the only source.
package routingconfig

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/misc/fsutil"
	"github.com/ipfs/kubo/repo"
	"github.com/ipfs/kubo/repo/fsrepo"
	"github.com/libp2p/go-libp2p/core/pnet"

	"herald/configschema"
	"herald/internal/configfile"
	"herald/internal/jsondoc"
	"herald/plugin/internal/routertypes"
)

// daemonPlan is set once, by the daemon that this process runs. Kubo hands
// `daemon --routing` to no plugin, so it cannot travel with the node.
var daemonPlan atomic.Pointer[configschema.Plan]

// Plan returns the routing of the node that is being built on a repo, or an
// error that lists every problem. Under `ipfs daemon` it honours --routing.
func Plan(r repo.Repo) (*configschema.Plan, error) {
	adopted, err := adopt(r, nil)
	if errors.Is(err, errNotOnDisk) {
		return planInMemory(r)
	}
	if err != nil {
		return nil, err
	}
	if plan := daemonPlan.Load(); plan != nil {
		return plan, nil
	}
	plan, problems, err := CheckRepo(adopted.Path(), "")
	if err != nil {
		return nil, err
	}
	return plan, problems.Err()
}

// planInMemory serves programs that build a node on a repo with no file.
func planInMemory(r repo.Repo) (*configschema.Plan, error) {
	cfg, err := r.Config()
	if err != nil {
		return nil, err
	}
	text, err := json.Marshal(cfg)
	if err != nil {
		return nil, err
	}
	key, err := r.SwarmKey()
	if err != nil {
		return nil, err
	}
	plan, problems := configschema.Load(text, configschema.Options{Types: Types(), PrivateSwarm: key != nil || pnet.ForcePrivateNetwork})
	return plan, problems.Err()
}

// Types are the router types of this binary.
func Types() []configschema.Type { return routertypes.Registry().Schemas() }

// Check loads a text as the config of the repo at root, which need not exist.
// routingType is the value of `daemon --routing`, if any.
func Check(text []byte, root, routingType string) (*configschema.Plan, configschema.Problems) {
	return check(text, root, optionsFor(root, routingType))
}

// check is the one set of checks, which `routing check` and the daemon both run.
func check(text []byte, root string, options configschema.Options) (*configschema.Plan, configschema.Problems) {
	plan, problems := configschema.Load(text, options)
	problems = append(readSections(text, options.RoutingType).check(root, options.PrivateSwarm), problems...)
	if problems.Err() != nil {
		plan = nil
	}
	return plan, errorsFirst(problems)
}

func errorsFirst(problems configschema.Problems) configschema.Problems {
	return append(problems.Only(configschema.Error), problems.Only(configschema.Warning)...)
}

func optionsFor(root, routingType string) configschema.Options {
	return configschema.Options{Types: Types(), RoutingType: routingType, PrivateSwarm: IsPrivate(root), Getenv: os.Getenv}
}

// CheckRepo is Check on the repo's own file. It takes no lock.
func CheckRepo(root, routingType string) (*configschema.Plan, configschema.Problems, error) {
	return checkRepo(root, optionsFor(root, routingType))
}

// CheckForDaemon is CheckRepo in the daemon's own process, where what the routers
// lack in the environment is an error. An offline daemon builds no routers and
// announces nothing, so it is only warned of what it does not use.
func CheckForDaemon(root, routingType string, offline bool) (*configschema.Plan, configschema.Problems, error) {
	options := optionsFor(root, routingType)
	options.Starting = !offline
	plan, problems, err := checkRepo(root, options)
	if !offline || plan != nil || err != nil {
		return plan, problems, err
	}
	for i, p := range problems {
		isUnder := func(prefix string) bool { return strings.HasPrefix(p.Path, prefix) }
		if slices.ContainsFunc([]string{routingKey, "Ipns.", "Plugins.", "Provide.DHT."}, isUnder) {
			problems[i].Severity = configschema.Warning
		}
	}
	if problems.Err() == nil {
		plan = &configschema.Plan{Type: "none", Node: configschema.Node{Config: &config.Config{}}}
	}
	return plan, errorsFirst(problems), nil
}

func checkRepo(root string, options configschema.Options) (*configschema.Plan, configschema.Problems, error) {
	text, err := ReadText(root)
	if err != nil {
		return nil, nil, err
	}
	plan, problems := check(text, root, options)
	if !jsondoc.IsPlainUTF8(text) {
		return nil, append(configschema.Problems{{
			Severity: configschema.Error, Line: 1,
			Cause: "Kubo reads a repo's config only as UTF-8 with no byte order mark", Mend: "`ipfs routing migrate` mends it",
		}}, problems...), nil
	}
	return plan, problems, nil
}

// IsPrivate tells whether the repo at root is in a private swarm.
func IsPrivate(root string) bool {
	_, err := os.Stat(filepath.Join(filepath.Dir(File(root)), "swarm.key"))
	return err == nil || pnet.ForcePrivateNetwork
}

// File is the path of the repo's config.
func File(root string) string {
	if expanded, err := fsutil.ExpandHome(root); err == nil {
		root = expanded
	}
	return filepath.Join(root, config.DefaultConfigFile)
}

// ReadText returns the repo's config as it is on disk.
func ReadText(root string) ([]byte, error) {
	text, err := configfile.Read(File(root))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fsrepo.NoRepoError{Path: root}
	}
	return text, err
}

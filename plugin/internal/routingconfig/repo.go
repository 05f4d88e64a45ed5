package routingconfig

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/repo"
	"github.com/ipfs/kubo/repo/common"
	"github.com/ipfs/kubo/repo/fsrepo"

	"herald/internal/configfile"
	"herald/internal/jsondoc"
	"herald/plugin/internal/kubocompat"
)

// Repo is Kubo's repo with the config methods replaced by ones that never pass
// Routing.Routers or Routing.Methods through Kubo's struct. Whatever a node
// holds in those two fields is never written.
type Repo struct {
	repo.Repo

	mu  sync.Mutex
	cfg *config.Config

	datastore func() repo.Datastore
}

var (
	errNotOnDisk = errors.New("herald: the repo was not opened by fsrepo")
	adopting     sync.Mutex
)

// Open opens the repo at root whatever its Routing section holds. Until release
// is called, every fsrepo.Open of that root in this process yields it too, which
// is how Kubo's own commands come to use it.
func Open(root string) (r *Repo, release func() error, err error) {
	doc, err := read(root)
	if err != nil {
		return nil, nil, err
	}
	var shared repo.Repo
	var cfg *config.Config
	if kuboDecodes(doc) {
		shared, err = fsrepo.Open(root)
	} else if cfg, err = decode(doc); err == nil {
		shared, err = openWithStandIn(root, doc)
	}
	if err != nil {
		return nil, nil, err
	}
	if r, err = adopt(shared, cfg); err != nil {
		return nil, nil, errors.Join(err, shared.Close())
	}
	return r, shared.Close, nil
}

// openWithStandIn shows Kubo only the sections that it needs to open a repo.
func openWithStandIn(root string, doc *jsondoc.Value) (repo.Repo, error) {
	dir, err := filepath.Abs(filepath.Dir(File(root)))
	if err != nil {
		return nil, err
	}
	file, err := os.CreateTemp(dir, ".config-stand-in-")
	if err != nil {
		return nil, err
	}
	defer func() { _ = os.Remove(file.Name()) }()
	_, err = file.Write(jsondoc.NewObject(
		jsondoc.Member{Key: "Datastore", Value: doc.Get("Datastore")},
		jsondoc.Member{Key: "Experimental", Value: doc.Get("Experimental")},
	).Compact())
	if err := errors.Join(err, file.Close()); err != nil {
		return nil, err
	}
	return fsrepo.OpenWithUserConfig(root, file.Name())
}

// adopt puts a Repo inside the handle that fsrepo shares among all who open a root.
func adopt(shared repo.Repo, cfg *config.Config) (*Repo, error) {
	adopting.Lock()
	defer adopting.Unlock()
	place, ok := kubocompat.SharedRepo(shared)
	if !ok {
		return nil, errNotOnDisk
	}
	switch inner := (*place).(type) {
	case *Repo:
		return inner, nil
	case *fsrepo.FSRepo:
		if cfg == nil {
			var err error
			if cfg, err = inner.Config(); err != nil {
				return nil, err
			}
		}
		adopted := &Repo{Repo: inner, cfg: cfg, datastore: inner.Datastore}
		*place = adopted
		return adopted, nil
	}
	return nil, errNotOnDisk
}

// Datastore returns the repo's datastore.
func (r *Repo) Datastore() repo.Datastore { return r.datastore() }

// Config returns the config in memory, not a copy.
func (r *Repo) Config() (*config.Config, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.cfg, nil
}

// BackupConfig copies the config file to a new file in the repo.
func (r *Repo) BackupConfig(prefix string) (string, error) {
	text, err := ReadText(r.Path())
	if err != nil {
		return "", err
	}
	backup, err := os.CreateTemp(r.Path(), "config-"+prefix)
	if err != nil {
		return "", err
	}
	_, err = backup.Write(text)
	return backup.Name(), errors.Join(err, backup.Close())
}

// GetConfigKey reads a value from the file. A router's secret is hidden unless
// the key is its own.
func (r *Repo) GetConfigKey(key string) (any, error) {
	doc, err := read(r.Path())
	if err != nil {
		return nil, err
	}
	if !IsRoutingKey(key) {
		values, err := toMap(doc)
		if err != nil {
			return nil, err
		}
		return common.MapGetKV(values, key)
	}
	found, err := lookUp(doc, key)
	if err != nil {
		return nil, err
	}
	if !found.Is(jsondoc.String) {
		hideSecrets(doc) // found is part of it
	}
	var value any
	err = json.Unmarshal(found.Compact(), &value)
	return value, err
}

// SetConfig merges a config into the file as Kubo does. Of Routing it writes
// only the settings that differ from those in memory.
func (r *Repo) SetConfig(updated *config.Config) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	doc, err := read(r.Path())
	if err != nil {
		return err
	}
	before, err := settingsOf(r.cfg.Routing)
	if err != nil {
		return err
	}
	after, err := settingsOf(updated.Routing)
	if err != nil {
		return err
	}
	for _, m := range after.Members {
		if !m.Value.Equal(before.Get(m.Key)) {
			doc.Section(routingKey).Set(m.Key, m.Value)
		}
	}
	rest := *updated
	rest.Routing = config.Routing{}
	changes, err := config.ToMap(&rest)
	if err != nil {
		return err
	}
	doc, err = editOutsideRouting(doc, func(values map[string]any) (map[string]any, error) {
		return common.MapMergeDeep(values, changes), nil
	})
	if err != nil {
		return err
	}
	return r.store(doc, updated)
}

func settingsOf(section config.Routing) (*jsondoc.Value, error) {
	section.Routers, section.Methods = nil, nil
	text, err := json.Marshal(section)
	if err != nil {
		return nil, err
	}
	return jsondoc.Strict(text)
}

// SetConfigKey writes one value to the file.
func (r *Repo) SetConfigKey(key string, value any) error {
	if IsRoutingKey(key) {
		text, err := json.Marshal(value)
		if err != nil {
			return err
		}
		parsed, err := jsondoc.Strict(text)
		if err != nil {
			return err
		}
		return r.SetRouting(key, parsed)
	}
	if err := config.CheckKey(key); err != nil {
		return err
	}
	return r.edit(func(doc *jsondoc.Value) (*jsondoc.Value, error) {
		return editOutsideRouting(doc, func(values map[string]any) (map[string]any, error) {
			privateKey, err := common.MapGetKV(values, config.PrivKeySelector)
			if err != nil {
				return nil, err
			}
			if err := common.MapSetKV(values, key, value); err != nil {
				return nil, err
			}
			return values, common.MapSetKV(values, config.PrivKeySelector, privateKey)
		})
	})
}

// edit changes the file, and the config in memory with it.
func (r *Repo) edit(change func(*jsondoc.Value) (*jsondoc.Value, error)) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	doc, err := read(r.Path())
	if err != nil {
		return err
	}
	if doc, err = change(doc); err != nil {
		return err
	}
	cfg, err := decode(doc)
	if err != nil {
		return err
	}
	return r.store(doc, cfg)
}

// store leaves a running node the routers that it started with.
func (r *Repo) store(doc *jsondoc.Value, cfg *config.Config) error {
	if err := write(r.Path(), doc); err != nil {
		return err
	}
	if cfg != r.cfg {
		cfg.Routing.Routers, cfg.Routing.Methods = r.cfg.Routing.Routers, r.cfg.Routing.Methods
		r.cfg = cfg
	}
	return nil
}

// write refuses a text beyond the parser's limits, which would lock `ipfs config` out.
func write(root string, doc *jsondoc.Value) error {
	text := doc.Indented()
	if _, flaws := jsondoc.Parse(text); len(flaws) > 0 {
		return fmt.Errorf("the config was not written, because it could not be read again: %s", flaws[0].Cause)
	}
	return configfile.Replace(File(root), text)
}

func toMap(doc *jsondoc.Value) (values map[string]any, err error) {
	err = json.Unmarshal(doc.Compact(), &values)
	return values, err
}

// editOutsideRouting runs one of Kubo's edits on maps, and keeps Routing as written.
func editOutsideRouting(doc *jsondoc.Value, change func(map[string]any) (map[string]any, error)) (*jsondoc.Value, error) {
	values, err := toMap(doc)
	if err != nil {
		return nil, err
	}
	if values, err = change(values); err != nil {
		return nil, err
	}
	text, err := json.Marshal(values)
	if err != nil {
		return nil, fmt.Errorf("failure to encode config: %w", err)
	}
	edited, err := parse(text)
	if err != nil {
		return nil, err
	}
	switch section := doc.Get(routingKey); {
	case section == nil:
		edited.Delete(routingKey)
	case section.Is(jsondoc.Object):
		edited.Set(routingKey, doc.Section(routingKey))
	default:
		edited.Set(routingKey, section)
	}
	return edited, nil
}

package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/ipfs/boxo/ipld/unixfs/importer/helpers"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore/query"
	pebbleds "github.com/ipfs/go-ds-pebble"
	"github.com/multiformats/go-multihash"
)

const (
	blockBytes = 32
	// providerNamespace is where the plugin keeps the provider's store.
	providerNamespace = "/herald/provider"
)

// settings maps dotted config keys to JSON values.
type settings map[string]string

func (r *run) ipfs(repo string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(r.ctx, filepath.Join(r.binDir, "ipfs"), args...)
	// TEST_DHT_STUB lets Kubo's WAN DHT accept loopback peers.
	cmd.Env = append(os.Environ(), "IPFS_PATH="+repo, "IPFS_TELEMETRY=off", "TEST_DHT_STUB=1")
	return cmd
}

func output(cmd *exec.Cmd) (string, error) {
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%v: %w: %s", cmd, err, &stderr)
	}
	return strings.TrimSpace(string(stdout)), nil
}

func (r *run) initRepo(repo string) error {
	_, err := output(r.ipfs(repo, "init", "--profile=test,pebbleds"))
	return err
}

// configure edits the config file itself, as `ipfs config` cannot set every key.
func configure(repo string, all ...settings) error {
	path := filepath.Join(repo, "config")
	config, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	for _, s := range all {
		for key, value := range s {
			if config, err = setJSON(config, strings.Split(key, "."), json.RawMessage(value)); err != nil {
				return fmt.Errorf("setting %s: %w", key, err)
			}
		}
	}
	return os.WriteFile(path, config, 0o600)
}

func setJSON(document json.RawMessage, path []string, value json.RawMessage) (json.RawMessage, error) {
	if len(path) == 0 {
		return value, nil
	}
	object := map[string]json.RawMessage{}
	if len(document) > 0 && string(document) != "null" {
		if err := json.Unmarshal(document, &object); err != nil {
			return nil, err
		}
	}
	var err error
	if object[path[0]], err = setJSON(object[path[0]], path[1:], value); err != nil {
		return nil, err
	}
	return json.Marshal(object)
}

func jsonList(items []string) string {
	quoted := make([]string, len(items))
	for i, item := range items {
		quoted[i] = strconv.Quote(item)
	}
	return "[" + strings.Join(quoted, ",") + "]"
}

// addCommand adds size.keys blocks of seeded random bytes, and prints their root.
func (r *run) addCommand(repo string) *exec.Cmd {
	cmd := r.ipfs(repo, "add", "--quieter", "--raw-leaves", "--chunker=size-"+strconv.Itoa(blockBytes))
	cmd.Stdin = io.LimitReader(rand.NewChaCha8([32]byte{}), int64(r.size.keys)*blockBytes)
	return cmd
}

// dagSize counts the blocks of a file with this many leaves.
func dagSize(leaves int) int {
	total := leaves
	for level := leaves; level > 1; total += level {
		level = (level + helpers.DefaultLinksPerBlock - 1) / helpers.DefaultLinksPerBlock
	}
	return total
}

func (r *run) listDAG(repo, root string) (string, error) {
	refs, err := output(r.ipfs(repo, "refs", "--recursive", root))
	return root + "\n" + refs, err
}

func parseKeys(cids string) ([]multihash.Multihash, error) {
	var keys []multihash.Multihash
	for text := range strings.FieldsSeq(cids) {
		c, err := cid.Decode(text)
		if err != nil {
			return nil, fmt.Errorf("%q is not a CID: %w", text, err)
		}
		keys = append(keys, c.Hash())
	}
	return keys, nil
}

// copyPreparedRepo gives repo size.keys blocks that no provider has seen, and returns their keys.
func (r *run) copyPreparedRepo(repo string) ([]multihash.Multihash, error) {
	prepared := filepath.Join(r.cacheDir, fmt.Sprintf("blocks-%d", r.size.keys))
	listPath := prepared + ".cids" // written last, so it marks a complete repo
	if _, err := os.Stat(listPath); err != nil {
		if err := r.prepareRepo(prepared, listPath); err != nil {
			return nil, err
		}
	}
	if err := os.CopyFS(repo, os.DirFS(prepared)); err != nil {
		return nil, err
	}
	list, err := os.ReadFile(listPath)
	if err != nil {
		return nil, err
	}
	return parseKeys(string(list))
}

func (r *run) prepareRepo(repo, listPath string) error {
	if err := errors.Join(os.RemoveAll(repo), os.MkdirAll(repo, 0o700), r.initRepo(repo), configure(repo, providingOff)); err != nil {
		return err
	}
	root, err := output(r.addCommand(repo))
	if err != nil {
		return err
	}
	list, err := r.listDAG(repo, root)
	if err != nil {
		return err
	}
	if err := configure(repo, settings{"Provide.Enabled": "true"}); err != nil {
		return err
	}
	if err := os.WriteFile(listPath+".new", []byte(list), 0o600); err != nil {
		return err
	}
	return os.Rename(listPath+".new", listPath)
}

// storedBytes adds up the keys and values under a prefix, in a closed pebble datastore.
func (r *run) storedBytes(path, prefix string) (int, error) {
	store, err := pebbleds.NewDatastore(path)
	if err != nil {
		return 0, err
	}
	defer store.Close()
	results, err := store.Query(r.ctx, query.Query{Prefix: prefix})
	if err != nil {
		return 0, err
	}
	defer results.Close()
	total := 0
	for result := range results.Next() {
		if result.Error != nil {
			return 0, result.Error
		}
		total += len(result.Key) + len(result.Value)
	}
	if total == 0 {
		return 0, fmt.Errorf("the datastore has nothing under %s", prefix)
	}
	return total, nil
}

package kubocompat

import (
	"context"
	"errors"
	"path/filepath"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/kubo/repo"

	"herald/internal/signal"
)

const (
	// leveldbBuffer is goleveldb's write buffer, which Kubo leaves at its default.
	leveldbBuffer = 4 << 20
	// roomToRevive holds the old buffer, the value that forces it out, and that
	// value's compaction. An attempt that fails can rule out another.
	roomToRevive = 4 * leveldbBuffer
	revivePeriod = 2 * time.Second
)

var reviveKey = datastore.NewKey("/herald/scratch")

// ReviveLevelDB lets the node write again once a full disk has room. After one
// failed write goleveldb repeats that error until it starts a new journal, which
// it does only for a value that does not fit in its buffer.
func ReviveLevelDB(ctx context.Context, r repo.Repo, spec map[string]any, failing func() bool) {
	dir := leveldbPath(spec)
	if dir == "" {
		return
	}
	if !filepath.IsAbs(dir) {
		dir = filepath.Join(r.Path(), dir)
	}
	ds := r.Datastore()
	for warned := false; signal.Sleep(ctx, revivePeriod); {
		if !failing() || ds.Delete(ctx, reviveKey) == nil {
			warned = false
			continue
		}
		if usage, err := vfs.Default.GetDiskUsage(dir); err != nil || usage.AvailBytes < roomToRevive {
			continue
		}
		err := errors.Join(ds.Put(ctx, reviveKey, make([]byte, leveldbBuffer+1)), ds.Delete(ctx, reviveKey))
		if err != nil && !warned {
			warned = true
			log.Errorf("the disk has room, but leveldb still refuses writes; restart the daemon: %v", err)
		}
	}
}

// leveldbPath returns the directory of the leveldb that holds Herald's keys in a
// Datastore.Spec, or "".
func leveldbPath(spec map[string]any) string {
	if spec["type"] == "levelds" {
		path, _ := spec["path"].(string)
		return path
	}
	if child, ok := spec["child"].(map[string]any); ok {
		return leveldbPath(child)
	}
	mounts, _ := spec["mounts"].([]any)
	for _, mount := range mounts {
		if child, ok := mount.(map[string]any); ok && child["mountpoint"] == "/" {
			return leveldbPath(child)
		}
	}
	return ""
}

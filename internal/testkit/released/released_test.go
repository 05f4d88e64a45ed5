// Package released tests today's code against what the last release exported
// and stored. README.md says how a release is pinned.
package released

import (
	"bytes"
	"encoding/gob"
	"flag"
	"os"
	"path/filepath"
	"testing"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/klauspost/compress/zstd"
	"github.com/stretchr/testify/require"
)

var pinDir = flag.String("pin", "", "write the baselines of this code to a `directory`")

// pinning skips a test that writes a baseline, unless -pin asks for it.
func pinning(t *testing.T) {
	if *pinDir == "" {
		t.Skip("only with -pin")
	}
}

// forEachRelease runs a test on the directory of each pinned release.
func forEachRelease(t *testing.T, test func(t *testing.T, dir string)) {
	releases, err := os.ReadDir("testdata")
	require.NoError(t, err)
	require.NotEmpty(t, releases)
	for _, release := range releases {
		t.Run(release.Name(), func(t *testing.T) { test(t, filepath.Join("testdata", release.Name())) })
	}
}

// blobs is the form of a binary baseline: a datastore's entries, or the export
// data of packages.
type blobs map[string][]byte

func (b blobs) pin(t *testing.T, name string) {
	var file bytes.Buffer
	compressed, err := zstd.NewWriter(&file, zstd.WithEncoderLevel(zstd.SpeedBestCompression))
	require.NoError(t, err)
	require.NoError(t, gob.NewEncoder(compressed).Encode(b))
	require.NoError(t, compressed.Close())
	require.NoError(t, os.WriteFile(filepath.Join(*pinDir, name), file.Bytes(), 0o644))
}

func readBlobs(t *testing.T, dir, name string) (b blobs) {
	file, err := os.ReadFile(filepath.Join(dir, name))
	require.NoError(t, err)
	compressed, err := zstd.NewReader(bytes.NewReader(file), zstd.WithDecoderConcurrency(1))
	require.NoError(t, err)
	defer compressed.Close()
	require.NoError(t, gob.NewDecoder(compressed).Decode(&b))
	return b
}

func (b blobs) datastore(t *testing.T) datastore.Batching {
	store := dssync.MutexWrap(datastore.NewMapDatastore())
	for key, value := range b {
		require.NoError(t, store.Put(t.Context(), datastore.RawKey(key), value))
	}
	return store
}

func dump(t *testing.T, store datastore.Datastore) blobs {
	results, err := store.Query(t.Context(), query.Query{})
	require.NoError(t, err)
	entries, err := results.Rest()
	require.NoError(t, err)
	b := blobs{}
	for _, entry := range entries {
		b[entry.Key] = bytes.Clone(entry.Value)
	}
	return b
}

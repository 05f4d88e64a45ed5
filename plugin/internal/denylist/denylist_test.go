package denylist

import (
	"context"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/ipfs-shipyard/nopfs"
	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"herald/provider"
)

func hash(t *testing.T, text string) multihash.Multihash {
	key, err := multihash.Sum([]byte(text), multihash.SHA2_256, -1)
	require.NoError(t, err)
	return key
}

func TestEachKindOfRule(t *testing.T) {
	hashed := func(codec uint64, name string) string {
		return fmt.Sprintf("//%x", sha256.Sum256([]byte(cid.NewCidV1(codec, hash(t, name)).String()+"/")))
	}
	file := filepath.Join(t.TempDir(), "test.deny")
	require.NoError(t, os.WriteFile(file, fmt.Appendln(nil, fmt.Sprintf(
		"/ipfs/%[1]s\n%[2]s\n%[3]s\n//%[4]s\n/ipfs/%[5]s/inside\n/ipfs/%[6]s\n!/ipfs/%[6]s\n/ipns/denied.example",
		cid.NewCidV0(hash(t, "plain")), hashed(cid.DagProtobuf, "pb"), hashed(cid.Raw, "raw"), hash(t, hash(t, "double").B58String()).B58String(),
		cid.NewCidV0(hash(t, "folder")), cid.NewCidV0(hash(t, "allowed")),
	)), 0o600))
	read, err := nopfs.NewDenylist(file, false)
	require.NoError(t, err)
	defer func() { _ = read.Close() }()
	list := New(&nopfs.Blocker{Denylists: map[string]*nopfs.Denylist{file: read}})

	for line, name := range []string{"plain", "pb", "raw", "double"} {
		err := list.Key(t.Context(), hash(t, name))
		require.ErrorIs(t, err, provider.ErrDenied, name)
		require.ErrorContains(t, err, fmt.Sprintf("line %d of test.deny", line+1))
	}
	for _, name := range []string{"folder", "allowed", "other"} {
		require.NoError(t, list.Key(t.Context(), hash(t, name)), name)
	}
	require.ErrorIs(t, list.Name(t.Context(), "denied.example"), provider.ErrDenied)
	require.NoError(t, list.Name(t.Context(), "other.example"))
}

func TestWithoutAListNothingIsDone(t *testing.T) {
	list, key := New(&nopfs.Blocker{}), hash(t, "any")
	require.Zero(t, testing.AllocsPerRun(1, func() {
		if list.Key(context.Background(), key) != nil {
			t.Fail()
		}
	}))
	list.Follow(t.Context(), t.Fail) // it returns at once
}

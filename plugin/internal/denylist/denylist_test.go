package denylist

import (
	"context"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs-shipyard/nopfs"
	"github.com/ipfs/boxo/path"
	"github.com/ipfs/go-cid"
	"github.com/multiformats/go-multihash"
	"github.com/stretchr/testify/require"

	"herald/internal/testkit/virtualtime"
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
		err := list.Key(hash(t, name))
		require.ErrorIs(t, err, provider.ErrDenied, name)
		require.ErrorContains(t, err, fmt.Sprintf("line %d of test.deny", line+1))
	}
	for _, name := range []string{"folder", "allowed", "other"} {
		require.NoError(t, list.Key(hash(t, name)), name)
	}
	require.ErrorIs(t, list.Name(t.Context(), "denied.example"), provider.ErrDenied)
	require.NoError(t, list.Name(t.Context(), "other.example"))
}

func TestWithoutAListNothingIsDone(t *testing.T) {
	list, key := New(&nopfs.Blocker{}), hash(t, "any")
	require.Zero(t, testing.AllocsPerRun(1, func() {
		if list.Key(key) != nil {
			t.Fail()
		}
	}))
	list.Follow(t.Context(), t.Fail) // it returns at once
}

// listOf gives the list no rules of nopfs's, so that any use of them would panic.
func listOf(t *testing.T, text string) (*List, string) {
	file := filepath.Join(t.TempDir(), "test.deny")
	require.NoError(t, os.WriteFile(file, []byte(text), 0o600))
	return New(&nopfs.Blocker{Denylists: map[string]*nopfs.Denylist{file: nil}}), file
}

func TestItAgreesWithNopfs(t *testing.T) {
	id, name := cid.NewCidV1(cid.DagProtobuf, hash(t, "block")), cid.NewCidV1(cid.Libp2pKey, hash(t, "name"))
	empty := cid.MustParse("QmUNLLsPACCz1vLxQVkXqqLX5R1X345qqfHbsf67hvA3Nn")
	inHex := func(text string) string { return fmt.Sprintf("//%x", sha256.Sum256([]byte(text))) }
	blake, err := multihash.Sum([]byte(id.Hash().B58String()), multihash.BLAKE3, -1)
	require.NoError(t, err)
	rules := []string{"", "/", "!", "//", "//zz", "/ipfs/", "/ipfs/bad", "/ipns/", "path/*", "/ipfs/" + empty.String(), "//" + blake.B58String()}
	for _, whole := range []string{"/ipfs/" + id.String(), "/ipld/" + id.Hash().B58String(), "/ipns/" + name.String(), "/ipns/a.example"} {
		rules = append(rules, whole, whole+"/", whole+"/*", whole+"/below", whole+"/below*", whole+" hint=1", whole+"\r", "#"+whole)
	}
	for _, text := range []string{id.String() + "/", name.String() + "/", "a.example/", id.Hash().B58String(), name.Hash().B58String(), "/ipns/a.example"} {
		rules = append(rules, inHex(text), "//"+hash(t, text).B58String())
	}
	for _, rule := range rules {
		for _, form := range []string{"R\n", "R", "name: x\n---\nR\n", "R\n!R\n", "-R\nR\n", "R\n+R\n"} {
			text := strings.ReplaceAll(form, "R", rule)
			list, file := listOf(t, text)
			theirs, err := nopfs.NewDenylist(file, false)
			require.NoError(t, err)
			agree := func(verdict nopfs.StatusResponse, ours error) {
				if verdict.Status == nopfs.StatusBlocked {
					require.ErrorContains(t, ours, fmt.Sprintf("line %d of", verdict.Entry.Line), text)
				} else {
					require.NoError(t, ours, text)
				}
			}
			for _, block := range []cid.Cid{id, empty} {
				agree(theirs.IsCidBlocked(block), list.Key(block.Hash()))
			}
			for _, asked := range []string{name.String(), name.Hash().B58String(), "a.example"} {
				named, err := path.NewPath("/ipns/" + asked)
				require.NoError(t, err)
				agree(theirs.IsPathBlocked(named), list.Name(t.Context(), asked))
			}
			require.NoError(t, theirs.Close())
		}
	}
}

func TestAppendedLinesAreFollowed(t *testing.T) {
	virtualtime.Test(t, func(t *testing.T) {
		key := hash(t, "late")
		list, file := listOf(t, "# nothing yet\n \n")
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		changes := make(chan struct{}, 8)
		go list.Follow(ctx, func() { changes <- struct{}{} })
		synctest.Wait()
		opened, err := os.OpenFile(file, os.O_APPEND|os.O_WRONLY, 0)
		require.NoError(t, err)
		defer func() { _ = opened.Close() }()

		for count, part := range []string{"//" + hash(t, key.B58String()).B58String(), "\n"} {
			require.NoError(t, list.Key(key))
			_, err = opened.WriteString(part)
			require.NoError(t, err)
			time.Sleep(2 * pollPeriod)
			require.Len(t, changes, count)
		}
		require.ErrorContains(t, list.Key(key), "line 3 of")
	})
}

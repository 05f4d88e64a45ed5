package main

import (
	"archive/zip"
	"bytes"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/require"
)

func TestZipHoldsEveryFile(t *testing.T) {
	content := fstest.MapFS{"herald/ipfs.exe": {Data: []byte("binary")}, "herald/licenses/a@v1/LICENSE": {Data: []byte("terms")}}
	var packed bytes.Buffer
	require.NoError(t, packZip(&packed, content))
	archive, err := zip.NewReader(bytes.NewReader(packed.Bytes()), int64(packed.Len()))
	require.NoError(t, err)
	require.Len(t, archive.File, len(content))
	for name, file := range content {
		data, err := fs.ReadFile(archive, name)
		require.NoError(t, err)
		require.Equal(t, file.Data, data)
	}
}

func TestNoticesAreThoseOfLinkedPackages(t *testing.T) {
	root := t.TempDir()
	require.NoError(t, os.CopyFS(root, fstest.MapFS{
		"LICENSE-MIT": {}, "license.go": {}, "borrowed/COPYING": {}, "borrowed/deep/code.go": {}, "unlinked/LICENSE": {},
	}))
	files, err := (&component{root: root, packages: []string{filepath.Join(root, "borrowed", "deep")}}).notices()
	require.NoError(t, err)
	require.ElementsMatch(t, []string{"LICENSE-MIT", filepath.Join("borrowed", "COPYING")}, files)
}

func TestUnknownTargetIsRefusedBeforeAnyBuild(t *testing.T) {
	out := filepath.Join(t.TempDir(), "dist")
	require.ErrorContains(t, run("go", out, []string{"linux/amd64", "macos/arm64"}), `unknown target "macos/arm64"`)
	require.NoDirExists(t, out)
}

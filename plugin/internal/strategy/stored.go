package strategy

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/datastore/dshelp"
	"github.com/ipfs/boxo/filestore"
	"github.com/ipfs/boxo/mfs"
	pin "github.com/ipfs/boxo/pinning/pinner"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	ipld "github.com/ipfs/go-ipld-format"
	"github.com/multiformats/go-multihash"

	"herald/plugin/internal/denylist"
	"herald/provider"
)

// Content is what a node holds.
type Content struct {
	// Datastore is the repo's.
	Datastore  datastore.Datastore
	Blockstore blockstore.Blockstore
	// Filestore may be nil. The paths in it are relative to FilestoreRoot.
	Filestore     *filestore.Filestore
	FilestoreRoot string
	Pinner        pin.Pinner
	MFS           *mfs.Root
	Denylist      *denylist.List
}

// FileError tells of a block that was added with --nocopy, and that its file no
// longer holds.
type FileError struct{ Path, fault string }

func (e FileError) Error() string {
	return fmt.Sprintf("the file %s, which was added with --nocopy, %s", e.Path, e.fault)
}

func (FileError) Unwrap() error { return provider.ErrNotStored }

// Stored returns nil if the node can serve the block. If it is known that the node
// cannot, the error matches provider.ErrNotStored or provider.ErrDenied.
func (c Content) Stored(ctx context.Context, key multihash.Multihash) error {
	if err := c.Denylist.Key(key); err != nil {
		return err
	}
	return c.held(ctx, cid.NewCidV1(cid.Raw, key), func(reference *filestore.ListRes) error {
		if err := c.checkFile(reference); err != nil {
			return err
		}
		switch verified := filestore.Verify(ctx, c.Filestore, reference.Key); verified.Status {
		case filestore.StatusOk:
			return nil
		case filestore.StatusFileChanged:
			return FileError{c.pathOf(reference), "has changed"}
		default:
			return errors.New(verified.ErrorMsg)
		}
	})
}

// held is Stored without the denylists. It leaves a reference to a file to check.
//
// It asks the datastore before the blockstore, whose cache goes on claiming a block
// that was lost from the disk.
func (c Content) held(ctx context.Context, id cid.Cid, check func(*filestore.ListRes) error) error {
	if IsIdentity(id) {
		return nil
	}
	has, err := c.Datastore.Has(ctx, blockstore.BlockPrefix.Child(dshelp.MultihashToDsKey(id.Hash())))
	if has || err != nil {
		return err
	}
	if c.Filestore != nil {
		switch reference := filestore.List(ctx, c.Filestore, id); {
		case reference.Status == filestore.StatusKeyNotFound:
		case reference.Status != filestore.StatusOk:
			return errors.New(reference.ErrorMsg)
		case filestore.IsURL(reference.FilePath):
			return nil // checking it would download it
		default:
			return check(reference)
		}
	}
	// A read that fails corrects the cache, which would otherwise refuse to store
	// the block again.
	if _, err = c.Blockstore.Get(ctx, id); ipld.IsNotFound(err) {
		return provider.ErrNotStored
	}
	return err
}

// checkFile tests that a reference's file is long enough, without reading it.
func (c Content) checkFile(reference *filestore.ListRes) error {
	path := c.pathOf(reference)
	switch info, err := os.Stat(path); {
	case errors.Is(err, fs.ErrNotExist):
		return FileError{path, "is gone"}
	case err != nil:
		return err
	case info.Mode().IsRegular() && uint64(info.Size()) < reference.Offset+reference.Size:
		return FileError{path, "has changed"}
	}
	return nil
}

func (c Content) pathOf(reference *filestore.ListRes) string {
	return filepath.Join(c.FilestoreRoot, filepath.FromSlash(reference.FilePath))
}

// IsIdentity tells a CID that holds its own content, and so needs no provider.
func IsIdentity(id cid.Cid) bool { return id.Prefix().MhType == multihash.IDENTITY }

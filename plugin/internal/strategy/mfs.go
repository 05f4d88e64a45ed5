package strategy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/kubo/core/node"

	"herald/internal/signal"
)

// mfsPatience is how long a reader waits for the lock of MFS. A command that waits
// for a block from the network holds it for minutes.
const mfsPatience = 2 * time.Second

var errMFSLocked = errors.New("it is locked by a command, which may be waiting for a block that no peer has")

// mfsRoots finds the root of MFS, whether or not MFS is locked.
type mfsRoots struct {
	// reading is held while one goroutine waits for the lock of MFS.
	reading signal.Mutex
	// changed is called when the root differs from the one before, and when MFS
	// becomes locked or free again.
	changed func()

	mu sync.Mutex
	// latest is the newest root known, and flushed the one in the datastore then.
	latest, flushed cid.Cid
	locked          bool
}

// flushedRoot returns the root that Kubo last stored, or cid.Undef. It takes no lock.
func (c Content) flushedRoot(ctx context.Context) (cid.Cid, error) {
	value, err := c.Datastore.Get(ctx, node.FilesRootDatastoreKey)
	if errors.Is(err, datastore.ErrNotFound) {
		return cid.Undef, nil
	}
	if err != nil {
		return cid.Undef, err
	}
	return cid.Cast(value)
}

// current returns the root, with changes that have not been flushed. With
// errMFSLocked it returns the newest root known, which may be cid.Undef.
func (m *mfsRoots) current(ctx context.Context, c Content) (cid.Cid, error) {
	flushed, err := c.flushedRoot(ctx)
	if err != nil {
		return cid.Undef, err
	}
	root, err := m.read(ctx, c)
	locked := errors.Is(err, errMFSLocked)
	if err != nil && !locked {
		return cid.Undef, err
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	if locked {
		if root = m.latest; flushed != m.flushed {
			root = flushed
		}
	}
	if m.latest.Defined() && root != m.latest {
		m.changed()
	}
	m.latest, m.flushed = root, flushed
	return root, err
}

func (m *mfsRoots) read(ctx context.Context, c Content) (cid.Cid, error) {
	patience, cancel := context.WithTimeout(ctx, mfsPatience)
	defer cancel()
	if m.isLocked() {
		return cid.Undef, errMFSLocked
	}
	if m.reading.LockContext(patience) != nil {
		return cid.Undef, cmp.Or(ctx.Err(), errMFSLocked)
	}
	var root cid.Cid
	done := make(chan error, 1)
	go func() {
		defer m.reading.Unlock()
		done <- recovered(func() error {
			directory, err := c.MFS.GetDirectory().GetNode()
			if err == nil {
				root = directory.Cid()
			}
			return err
		})
		m.setLocked(false, done)
	}()
	select {
	case err := <-done:
		return root, err
	case <-patience.Done():
	}
	if ctx.Err() != nil {
		return cid.Undef, ctx.Err()
	}
	m.setLocked(true, done)
	return cid.Undef, errMFSLocked
}

func (m *mfsRoots) isLocked() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.locked
}

// setLocked does not call MFS locked if the read has ended meanwhile.
func (m *mfsRoots) setLocked(locked bool, done chan error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if locked = locked && len(done) == 0; locked != m.locked {
		m.locked = locked
		m.changed()
	}
}

// recovered turns a panic into an error. Pebble panics when it is read after the
// node has closed it, which a read that was given up on can do.
func recovered(work func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("internal error: %v", cause)
		}
	}()
	return work()
}

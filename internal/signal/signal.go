// Package signal holds the small means by which goroutines wait for each other
// and for time to pass.
package signal

import (
	"context"
	"sync"
	"time"
)

// Flag wakes one goroutine. Raising it again before then changes nothing.
type Flag chan struct{}

// NewFlag returns a lowered flag.
func NewFlag() Flag { return make(Flag, 1) }

// Raise never blocks.
func (f Flag) Raise() {
	select {
	case f <- struct{}{}:
	default:
	}
}

// Await lowers the flag once it is raised. It returns false if ctx ends first.
func (f Flag) Await(ctx context.Context) bool {
	select {
	case <-f:
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}

// Broadcast wakes every goroutine that waits. The zero value is ready for use.
type Broadcast struct {
	mu   sync.Mutex
	next chan struct{}
}

// Next is closed by the next Notify. Call it before looking at the state.
func (b *Broadcast) Next() <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.next == nil {
		b.next = make(chan struct{})
	}
	return b.next
}

// Notify never blocks.
func (b *Broadcast) Notify() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.next != nil {
		close(b.next)
		b.next = nil
	}
}

// Mutex is a lock for long holds: first come, first served, and a wait for it
// can be given up.
type Mutex chan struct{}

// NewMutex returns an unlocked mutex.
func NewMutex() Mutex { return make(Mutex, 1) }

// Lock waits its turn.
func (m Mutex) Lock() { m <- struct{}{} }

// LockContext waits its turn, or returns the context's error without the lock.
func (m Mutex) LockContext(ctx context.Context) error {
	select {
	case m <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Unlock passes the lock on.
func (m Mutex) Unlock() { <-m }

// Sleep returns when d has passed or ctx has ended, and reports whether ctx goes on.
func Sleep(ctx context.Context, d time.Duration) bool {
	if d > 0 {
		timer := time.NewTimer(d)
		defer timer.Stop()
		select {
		case <-timer.C:
		case <-ctx.Done():
		}
	}
	return ctx.Err() == nil
}

// Package meter counts what one router does for one method.
package meter

import (
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/routing"

	"herald/configschema"
)

// Figures are a Meter's counts since the start.
type Figures struct {
	Calls, Errors      int64
	TotalTime, MaxTime time.Duration
	LastError          string
	LastErrorAt        time.Time
	// Failing holds from an error to the next success.
	Failing bool
	// Skippers counts the groups that skip the router now.
	Skippers int
}

// Meter is safe for concurrent use. A nil one counts nothing.
type Meter struct {
	mu      sync.Mutex
	figures Figures
}

// Metered is a router as the tree hands it to its parent.
type Metered interface {
	Meter(configschema.Method) *Meter
}

// Of returns a child's meter, or nil.
func Of(child routing.Routing, method configschema.Method) *Meter {
	if metered, ok := child.(Metered); ok {
		return metered.Meter(method)
	}
	return nil
}

// Done counts a call that ran to its end.
func (m *Meter) Done(took time.Duration, failure error) {
	m.update(func(f *Figures) {
		f.count(took)
		f.note(failure)
	})
}

// Fail counts an error of a call that is counted elsewhere.
func (m *Meter) Fail(failure error) { m.update(func(f *Figures) { f.note(failure) }) }

// Abandoned counts a call whose caller lost interest, which says nothing about
// the router's health.
func (m *Meter) Abandoned(took time.Duration) { m.update(func(f *Figures) { f.count(took) }) }

// Skip notes that a group starts (1) or stops (-1) skipping the router.
func (m *Meter) Skip(change int) { m.update(func(f *Figures) { f.Skippers += change }) }

// Read returns the figures.
func (m *Meter) Read() (figures Figures) {
	m.update(func(f *Figures) { figures = *f })
	return figures
}

func (m *Meter) update(change func(*Figures)) {
	if m == nil {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	change(&m.figures)
}

func (f *Figures) count(took time.Duration) {
	f.Calls++
	f.TotalTime += took
	f.MaxTime = max(f.MaxTime, took)
}

func (f *Figures) note(failure error) {
	if f.Failing = failure != nil; f.Failing {
		f.Errors++
		f.LastError, f.LastErrorAt = failure.Error(), time.Now()
	}
}

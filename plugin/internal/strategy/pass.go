package strategy

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-cid"

	"herald/provider"
)

const (
	// stallLimit is how long one read may take before its source is passed over.
	stallLimit = 30 * time.Second
	// maxStalls ends a pass on a disk that answers nothing, since each stall leaves
	// a goroutine behind.
	maxStalls = 4
	// maxProblems bounds the problems that a pass lists one by one.
	maxProblems = 16

	diskMend = "check the repo's disk; it is tried again by itself"
)

// visitFunc takes a block that strategies cover. An error ends the pass.
type visitFunc func(covered) error

// pass reads sources one after another: a listing, a pin, MFS. A source that fails
// or stalls is reported, and does not hold up the next.
type pass struct {
	ctx      context.Context
	reader   *reader
	problems []provider.SourceProblem
	// unlisted counts the problems past maxProblems.
	unlisted, stalls int
	// err is what ended the pass early.
	err error
}

// reader is the state of the goroutine that reads a source. A pass leaves it
// behind if that stalls.
type reader struct {
	Content
	parts
	visited visitedSet
	// lacks is told of each block that a DAG links to and the node does not hold.
	lacks    func(ctx context.Context, id cid.Cid, cause error)
	problems []provider.SourceProblem
	skipped  int

	steps atomic.Uint64
	// visiting is held while visit runs, which may take long without being a stall.
	visiting sync.Mutex
	visit    visitFunc
	err      error
}

func newPass(ctx context.Context, content Content, strategies parts, visit visitFunc) *pass {
	return &pass{ctx: ctx, reader: &reader{
		Content: content, parts: strategies, visited: branchSet{}, visit: visit, lacks: func(context.Context, cid.Cid, error) {},
	}}
}

// read runs one source, and reports whether it came to its end. Only then may the
// caller use what the source has written.
func (p *pass) read(name func() string, source func(context.Context, *reader)) bool {
	if p.err = cmp.Or(p.err, p.ctx.Err()); p.err != nil || p.stalls == maxStalls {
		return false
	}
	ctx, cancel := context.WithCancel(p.ctx)
	defer cancel()
	r, done := p.reader, make(chan error, 1)
	go func() { done <- recovered(func() error { source(ctx, r); return nil }) }()

	watchdog := time.NewTicker(stallLimit)
	defer watchdog.Stop()
	for steps := r.steps.Load(); ; {
		select {
		case err := <-done:
			if err != nil {
				r.unreadable(name(), err)
			}
			p.err = cmp.Or(r.err, p.ctx.Err())
			p.report(r.problems...)
			r.problems = nil
			return p.err == nil
		case <-p.ctx.Done():
			p.err = p.ctx.Err()
			p.leave(cancel)
			return false
		case <-watchdog.C:
		}
		if !r.stalledSince(&steps) {
			continue
		}
		p.leave(cancel)
		p.stalls++
		p.report(provider.SourceProblem{Source: name(), Cause: fmt.Sprintf("a read has not returned for %s", stallLimit), Mend: diskMend, Incomplete: true})
		return false
	}
}

// leave cuts the reader off from visit, and takes a new one.
func (p *pass) leave(cancel context.CancelFunc) {
	old := p.reader
	old.visiting.Lock()
	defer old.visiting.Unlock()
	cancel()
	p.reader = &reader{Content: old.Content, parts: old.parts, visited: branchSet{}, visit: old.visit, lacks: old.lacks}
}

func (p *pass) report(problems ...provider.SourceProblem) {
	for _, problem := range problems {
		if len(p.problems) < maxProblems {
			p.problems = append(p.problems, problem)
			continue
		}
		if p.unlisted++; p.unlisted == 1 {
			p.problems = append(p.problems, provider.SourceProblem{Source: "other sources", Mend: "mend those that are named, and the next are shown"})
		}
		rest := &p.problems[maxProblems]
		rest.Cause = fmt.Sprintf("at least %d more problems", p.unlisted)
		rest.Incomplete = rest.Incomplete || problem.Incomplete
	}
}

// result is nil only if every source was read without a problem.
func (p *pass) result() error {
	if p.err != nil || len(p.problems) == 0 {
		return p.err
	}
	return &provider.WalkError{Problems: p.problems}
}

// step notes progress, and reports whether the source should go on.
func (r *reader) step(ctx context.Context) bool {
	r.steps.Add(1)
	return r.err == nil && ctx.Err() == nil
}

func (r *reader) stalledSince(steps *uint64) bool {
	if !r.visiting.TryLock() {
		return false
	}
	defer r.visiting.Unlock()
	before := *steps
	*steps = r.steps.Load()
	return *steps == before
}

// yield passes a block on, unless it needs no provider.
func (r *reader) yield(ctx context.Context, block covered) {
	if IsIdentity(block.id) {
		return
	}
	r.visiting.Lock()
	defer r.visiting.Unlock()
	if r.step(ctx) {
		r.err = r.visit(block)
		r.steps.Add(1)
	}
}

// problem keeps the first few problems of a source, and one that makes it incomplete.
func (r *reader) problem(problem provider.SourceProblem) {
	room := maxProblems
	if problem.Incomplete {
		room++
	}
	if len(r.problems) <= room && !slices.Contains(r.problems, problem) {
		r.problems = append(r.problems, problem)
	}
}

// unreadable reports something that may hide blocks that the node still holds.
func (r *reader) unreadable(source string, cause error) {
	r.problem(provider.SourceProblem{Source: source, Cause: "cannot be read: " + cause.Error(), Mend: diskMend, Incomplete: true})
}

package configschema

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"herald/internal/jsondoc"
)

// graph reads routers and methods, and checks how they fit together.
func (l *loader) graph(routers, methods *jsondoc.Value) map[Method]*Router {
	named := l.readRouters(routers)
	roots := l.readMethods(methods)
	if !named {
		return nil
	}
	order := l.breakCycles()
	l.checkSize(order)
	for _, r := range order {
		l.findServed(r)
	}
	// After a broken reference, "unused" would only repeat that error.
	intact := true
	for _, method := range Methods() {
		root := roots[method]
		if root != nil {
			l.traceUses(method, root, order)
		}
		intact = intact && root != nil && root.Serves(method)
	}
	reached := map[*Router]bool{}
	for _, r := range reachedFrom(roots) {
		reached[r] = true
		intact = intact && r.spec != nil && !r.invalid
	}
	for _, r := range l.routers {
		switch {
		case !intact:
		case !reached[r]:
			l.warn(r.path, "is unused: no method reaches it", "name it in a method or a group, or remove it")
		case len(r.Uses) == 0 && len(r.serves) > 0:
			l.warn(r.path, "is unused: it serves only "+listMethods(r.serves)+", by which it is not reached", "move it under such a method, or remove it")
		}
		l.checkChildren(r)
	}
	l.runTypeChecks(reached)
	return roots
}

// breakCycles reports each ring and cuts it, so that what follows can recurse.
// It returns the routers, each after its children.
func (l *loader) breakCycles() (order []*Router) {
	var trail []*Router
	done := map[*Router]bool{}
	var visit func(*Router)
	visit = func(r *Router) {
		if done[r] {
			return
		}
		trail = append(trail, r)
		r.Children = slices.DeleteFunc(r.Children, func(child Child) bool {
			start := slices.Index(trail, child.Router)
			if start < 0 {
				visit(child.Router)
				return false
			}
			r.invalid = true
			l.fail(child.Path, "routers form a cycle: "+ring(trail[start:]), "remove one of these references")
			return true
		})
		trail = trail[:len(trail)-1]
		done[r], order = true, append(order, r)
	}
	for _, r := range l.routers {
		visit(r)
	}
	return order
}

func ring(routers []*Router) string {
	var names []string
	for _, r := range routers[:min(len(routers), maxNesting)] {
		names = append(names, plain(r.Name))
	}
	if len(routers) > maxNesting {
		names = append(names, "...")
	}
	return strings.Join(append(names, names[0]), " -> ")
}

// checkSize reports only the lowest router that is past a limit.
func (l *loader) checkSize(order []*Router) {
	depth, calls, past := map[*Router]int{}, map[*Router]int{}, map[*Router]bool{}
	for _, r := range order {
		for _, child := range r.Children {
			depth[r] = max(depth[r], depth[child.Router]+1)
			calls[r] = min(calls[r]+calls[child.Router]+1, maxCalls+1)
			past[r] = past[r] || past[child.Router]
		}
		switch {
		case past[r]:
		case depth[r] > maxNesting:
			l.fail(r.path, fmt.Sprintf("groups nest deeper than the limit of %d", maxNesting), "flatten them")
		case calls[r] > maxCalls:
			l.fail(r.path, fmt.Sprintf("one call would reach more than the limit of %d routers", maxCalls), "list each router in fewer groups")
		default:
			continue
		}
		past[r] = true
	}
}

// findServed lets a router that is already refused serve all, to add no false error.
func (l *loader) findServed(r *Router) {
	r.serves = Methods()
	switch {
	case r.spec == nil || r.invalid && (r.spec.Serves == nil || len(r.Children) == 0 && hasChildren(r.spec)):
	case r.spec.Serves != nil:
		l.guarded(r.path, r.spec, func(*Checker) { r.serves = r.spec.Serves(r) })
	case len(r.Children) > 0:
		r.serves = slices.DeleteFunc(r.serves, func(method Method) bool {
			return !slices.ContainsFunc(r.Children, func(child Child) bool { return child.Router.Serves(method) })
		})
	}
}

func hasChildren(spec *Type) bool {
	return slices.ContainsFunc(spec.Fields, func(f Field) bool { return f.Kind == Children || f.Kind == RouterName })
}

func listMethods(methods []Method) string {
	if len(methods) == 0 {
		return "no method"
	}
	names := make([]string, len(methods))
	for i, method := range methods {
		names[i] = string(method)
	}
	return strings.Join(names, ", ")
}

// traceUses goes from parents to children, so visits each router once.
func (l *loader) traceUses(method Method, root *Router, order []*Router) {
	if !root.Serves(method) {
		l.fail(methodsPath+"."+string(method), fmt.Sprintf("router %s (%s) cannot serve %s", quote(root.Name), root.Type, method),
			fmt.Sprintf("it serves %s: name another router, or one of type none to switch the method off", listMethods(root.serves)))
		return
	}
	uses := map[*Router]Use{root: {Method: method, Mandatory: true}}
	for _, r := range slices.Backward(order) {
		use, reached := uses[r]
		if !reached {
			continue
		}
		if timeout := r.timeout(); timeout > 0 {
			use = use.within(timeout, r.Params.Path("Timeout"))
		}
		r.Uses = append(r.Uses, use)
		for _, child := range r.Children {
			if !child.Router.Serves(method) {
				continue
			}
			other := uses[child.Router]
			down := use.within(child.Timeout, child.Path+".Timeout").within(other.Timeout, other.TimeoutPath)
			down.Mandatory = other.Mandatory || use.Mandatory && !child.IgnoreErrors
			uses[child.Router] = down
		}
	}
}

func (u Use) within(timeout time.Duration, path string) Use {
	if timeout > 0 && (u.Timeout == 0 || timeout < u.Timeout) {
		u.Timeout, u.TimeoutPath = timeout, path
	}
	return u
}

func (r *Router) timeout() time.Duration {
	if !slices.ContainsFunc(r.Params.fields, func(f Field) bool { return f.Name == "Timeout" && f.Kind == Duration }) {
		return 0
	}
	return r.Params.Duration("Timeout")
}

func (l *loader) checkChildren(r *Router) {
	listed := map[*Router]bool{}
	for _, child := range r.Children {
		if timeout := r.timeout(); timeout > 0 && child.ExecuteAfter >= timeout {
			l.warn(child.Path+".ExecuteAfter", fmt.Sprintf("router %s never runs, since the group's Timeout is %s", quote(child.Router.Name), formatDuration(timeout)),
				"shorten the delay or lengthen the timeout")
		}
		if listed[child.Router] {
			l.warn(child.Path, fmt.Sprintf("router %s is listed twice", quote(child.Router.Name)), "remove one entry")
		}
		listed[child.Router] = true
	}
}

func (l *loader) runTypeChecks(reached map[*Router]bool) {
	for i := range l.options.Types {
		spec := &l.options.Types[i]
		var sound []*Router
		for _, r := range l.routers {
			if r.spec != spec {
				continue
			}
			l.checkStrategy(r, reached[r])
			if spec.Check != nil {
				l.guarded(r.path, spec, func(c *Checker) { spec.Check(r, c) })
			}
			if reached[r] && !r.invalid {
				sound = append(sound, r)
			}
		}
		if spec.CheckAll != nil && len(sound) > 0 {
			l.guarded(routersPath, spec, func(c *Checker) { spec.CheckAll(sound, c) })
		}
	}
}

// reachedFrom lists the routers under the methods, each after its children.
func reachedFrom(roots map[Method]*Router) (order []*Router) {
	seen := map[*Router]bool{}
	var visit func(*Router)
	visit = func(r *Router) {
		if r == nil || seen[r] {
			return
		}
		seen[r] = true
		for _, child := range r.Children {
			visit(child.Router)
		}
		order = append(order, r)
	}
	for _, method := range Methods() {
		visit(roots[method])
	}
	return order
}

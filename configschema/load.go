package configschema

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/ipfs/kubo/config"

	"herald/internal/jsondoc"
)

// Limits, far above real use. docs/custom-routing.md states them.
const (
	maxRouters   = 1024
	maxChildren  = 256
	maxNesting   = 32
	maxCalls     = 4096 // routers under one router, counted once for each way down
	maxEntries   = 10000
	maxNameBytes = 128
	maxTextBytes = 16 << 10
	maxProblems  = 200
)

// Options are what Load must know besides the text.
type Options struct {
	Types []Type
	// RoutingType, if set, overrides Routing.Type as `ipfs daemon --routing` does.
	RoutingType  string
	PrivateSwarm bool
	// Getenv, if set, lets the checks see the environment.
	Getenv func(name string) string
	// Starting tells that the routers are about to be built in that environment.
	Starting bool
}

// Load checks a whole config, its Routing section alone, or the excerpt
// `"Routing": {...}`. The plan is nil if any problem is an Error. Unless the
// routing type is "custom", problems in Routers and Methods are only warnings.
func Load(text []byte, options Options) (*Plan, Problems) {
	l := &loader{options: options, lines: map[string]int{}, refused: map[string]bool{}}
	root, flaws := jsondoc.Parse(encloseExcerpt(text))
	for _, flaw := range flaws {
		l.add(Problem{Severity: Error, Line: flaw.Line, Cause: flaw.Cause, Mend: flaw.Mend})
	}
	var plan *Plan
	switch {
	case root == nil:
	case !root.Is(jsondoc.Object):
		l.fail("", fmt.Sprintf("the text holds %s, not an object", root.Kind), "give a whole config or its Routing section")
	default:
		plan = l.document(root)
	}
	if l.errors > 0 {
		plan = nil
	}
	return plan, l.sorted()
}

func encloseExcerpt(text []byte) []byte {
	if len(text) > jsondoc.MaxBytes {
		return text
	}
	decoded := jsondoc.Decode(text)
	const start = `"routing"`
	if rest := bytes.TrimSpace(decoded); len(rest) < len(start) || !strings.EqualFold(string(rest[:len(start)]), start) {
		return text
	}
	return slices.Concat([]byte("{"), bytes.TrimRight(decoded, ", \t\n"), []byte("\n}"))
}

// loader is one run of Load.
type loader struct {
	options Options
	node    Node
	whole   bool      // the text is a whole config
	routers []*Router // in the order of the file
	byName  map[string]*Router
	current *Router // whose parameters are being read

	problems Problems
	errors   int
	omitted  int
	dormant  bool            // errors count as warnings
	lines    map[string]int  // by path
	refused  map[string]bool // paths that have an error
}

func (l *loader) document(root *jsondoc.Value) *Plan {
	l.node = Node{Config: &config.Config{}, PrivateSwarm: l.options.PrivateSwarm}
	if l.whole = isWholeConfig(root); !l.whole {
		root.Delete("$schema")
		return l.section(root)
	}
	var sections []jsondoc.Member
	for _, m := range root.Members {
		if strings.EqualFold(m.Key, "Routing") {
			sections = append(sections, m)
			continue
		}
		// One by one, so that a fault elsewhere, which Kubo reports, hides no other section.
		_ = json.Unmarshal(jsondoc.NewObject(m).Compact(), l.node.Config)
	}
	l.node.Config.Identity.PrivKey = ""
	found := l.match("", jsondoc.NewObject(sections...), []Field{{Name: "Routing", Kind: Object}})
	return l.section(found["Routing"].value)
}

// isWholeConfig tells a config from a bare Routing section by its keys.
func isWholeConfig(root *jsondoc.Value) bool {
	if root.Index("Routing") >= 0 {
		return true
	}
	if slices.ContainsFunc(sectionFields(), func(f Field) bool { return root.Index(f.Name) >= 0 }) {
		return false
	}
	return slices.ContainsFunc(reflect.VisibleFields(reflect.TypeFor[config.Config]()),
		func(f reflect.StructField) bool { return root.Index(f.Name) >= 0 })
}

func (l *loader) fail(path, cause, mend string) {
	l.add(Problem{Severity: Error, Path: path, Cause: cause, Mend: mend})
}

func (l *loader) warn(path, cause, mend string) {
	l.add(Problem{Severity: Warning, Path: path, Cause: cause, Mend: mend})
}

func (l *loader) add(p Problem) {
	if p.Severity == Error {
		l.refused[p.Path] = true
		if l.dormant {
			p.Severity = Warning
		} else {
			l.errors++
		}
	}
	// The first error is always kept, so that Problems.Err agrees with the plan.
	if l.full() && (p.Severity != Error || l.errors > 1) {
		l.omitted++
		return
	}
	for path := p.Path; p.Line == 0 && path != ""; path = path[:max(0, strings.LastIndexAny(path, ".["))] {
		p.Line = l.lines[path]
	}
	if !slices.Contains(l.problems, p) {
		l.problems = append(l.problems, p)
	}
}

func (l *loader) full() bool { return len(l.problems) >= maxProblems }

// sorted puts errors first, each kind in the order of the file.
func (l *loader) sorted() Problems {
	slices.SortStableFunc(l.problems, func(a, b Problem) int {
		return cmp.Or(cmp.Compare(a.Severity, b.Severity), cmp.Compare(a.Line, b.Line))
	})
	if l.omitted > 0 {
		return append(l.problems, Problem{Severity: Warning, Cause: fmt.Sprintf("%d more problems are not shown", l.omitted)})
	}
	return l.problems
}

// guarded runs code of a router type, whose panic must not end the process.
func (l *loader) guarded(path string, spec *Type, run func(*Checker)) {
	checker := &Checker{Node: l.node, Getenv: l.options.Getenv, Starting: l.options.Starting}
	defer func() {
		if cause := recover(); cause != nil {
			l.fail(path, fmt.Sprintf("the checks of type %q failed: %v", spec.Name, cause), "report this to the author of the type")
		}
	}()
	run(checker)
	fresh := slices.DeleteFunc(checker.problems, func(p Problem) bool { return l.refused[p.Path] })
	for _, p := range fresh {
		l.add(p)
	}
}

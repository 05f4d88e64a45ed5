package configschema

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// Severity says whether a Problem stops the daemon.
type Severity string

// An Error stops the daemon; a Warning does not.
const (
	Error   Severity = "error"
	Warning Severity = "warning"
)

// Problem is one thing wrong with a config.
type Problem struct {
	Severity Severity
	// Path is such as "Routing.Routers.wan.Parameters.Mode". It is empty for a
	// problem with the text itself.
	Path string
	// Line counts from 1, and is 0 if unknown.
	Line  int `json:",omitempty"`
	Cause string
	Mend  string `json:",omitempty"`
}

func (p Problem) String() string {
	place := p.Path
	switch {
	case p.Line > 0 && place == "":
		place = fmt.Sprintf("line %d", p.Line)
	case p.Line > 0:
		place += fmt.Sprintf(" (line %d)", p.Line)
	}
	if place != "" {
		place += ": "
	}
	text := fmt.Sprintf("%s: %s%s", p.Severity, place, p.Cause)
	if p.Mend != "" {
		text += "; " + p.Mend
	}
	return text
}

// Problems are all the things wrong with a config.
type Problems []Problem

// Only returns the problems of one severity.
func (ps Problems) Only(severity Severity) Problems {
	return slices.DeleteFunc(slices.Clone(ps), func(p Problem) bool { return p.Severity != severity })
}

// Err is nil if there is no Error. Otherwise it lists every problem, one a line.
func (ps Problems) Err() error {
	first := slices.IndexFunc(ps, func(p Problem) bool { return p.Severity == Error })
	if first < 0 {
		return nil
	}
	var text strings.Builder
	if p := ps[first]; p.Path == "" || strings.HasPrefix(strings.ToLower(p.Path), "routing") {
		text.WriteString("the Routing config is not valid:")
	} else {
		text.WriteString(strings.TrimPrefix(p.String(), string(Error)+": "))
		ps = slices.Delete(slices.Clone(ps), first, first+1)
	}
	for _, p := range ps {
		text.WriteString("\n  " + p.String())
	}
	return errors.New(text.String())
}

// Checker is what a Type's checks see of the node, and takes their findings.
// A cause says what is wrong and a mend what to do: each a clause in lower case
// with no full stop, and neither with a secret in it.
type Checker struct {
	Node Node
	// Getenv and Starting are those of the Options. Getenv may be nil.
	Getenv   func(name string) string
	Starting bool

	problems Problems
}

// Error reports a problem that stops the daemon.
func (c *Checker) Error(path, cause, mend string) {
	c.problems = append(c.problems, Problem{Severity: Error, Path: path, Cause: cause, Mend: mend})
}

// Warn reports a setting that is allowed but cannot work well.
func (c *Checker) Warn(path, cause, mend string) {
	c.problems = append(c.problems, Problem{Severity: Warning, Path: path, Cause: cause, Mend: mend})
}

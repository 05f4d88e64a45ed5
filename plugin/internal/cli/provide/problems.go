package provide

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"herald/plugin/internal/cli/format"
	"herald/plugin/internal/kubocompat"
	"herald/provider"
)

// The kinds of problem.
const (
	problemDestination = "destination"
	problemExpiry      = "expiry"
	problemUpkeep      = "upkeep"
	problemLimit       = "limit"
	problemStore       = "store"
	problemWalk        = "walk"
	problemRefused     = "refused"
	problemSource      = "source"
)

// shownSetAside is how many of the things set aside the text names.
const shownSetAside = 10

// problem is something that keeps content from being announced.
type problem struct {
	Kind        string
	Destination string `json:",omitempty"`
	Message     string

	// The rest describes what was set aside. Subject is the first of Count.
	Subject, Mend string    `json:",omitempty" xml:",omitempty"`
	Count         int       `json:",omitempty" xml:",omitempty"`
	Next          time.Time `json:",omitzero"`
}

// problemsOf passes over an optional destination that has never had a way to
// deliver, unless it is the one named: most nodes have no LAN peer.
func problemsOf(reports []provider.Report, health provider.Health, named string) (problems []problem) {
	add := func(kind, destination, message string) {
		if message != "" {
			problems = append(problems, problem{Kind: kind, Destination: destination, Message: message})
		}
	}
	for _, r := range reports {
		idle := r.Problem != "" && r.Stats.Operations.Past.KeysFailed == 0
		if r.Mandatory || r.Name == named || !idle {
			add(problemDestination, r.Name, r.Problem)
			add(problemExpiry, r.Name, r.Behind)
			add(problemLimit, r.Name, r.Limit)
		}
		if r.Upkeep != r.Problem {
			add(problemUpkeep, r.Name, r.Upkeep)
		}
	}
	add(problemStore, "", health.StoreError)
	add(problemWalk, "", health.WalkError)
	return problems
}

func setAsideProblems(all []provider.SetAside) (problems []problem) {
	for _, a := range all {
		p := problem{Kind: problemRefused, Destination: a.Destination, Message: a.Cause, Subject: a.Subject, Mend: a.Mend, Count: a.Count, Next: a.Next}
		if a.Destination == "" {
			p.Kind = problemSource
		}
		problems = append(problems, p)
	}
	return problems
}

// withholdContent keeps the CIDs, pins and file paths of problems from a token that
// could not list them on stock, where these commands show only figures.
func withholdContent(caller kubocompat.Caller, problems []problem) {
	if caller.MayCall("refs local") && caller.MayCall("pin ls") && caller.MayCall("filestore ls") {
		return
	}
	for i := range problems {
		if p := &problems[i]; p.Kind == problemWalk || p.Kind == problemRefused || p.Kind == problemSource {
			p.Subject, p.Mend, p.Message = "", "", "the details need the rights to refs/local, pin/ls and filestore/ls"
		}
	}
}

func writeProblems(w io.Writer, problems []problem) error {
	var lines []string
	setAside := 0
	sourcesNamed := slices.ContainsFunc(problems, func(p problem) bool { return p.Kind == problemSource })
	for _, p := range problems {
		if p.Count > 0 {
			setAside++
		}
		if p.Count > 0 && setAside > shownSetAside || p.Kind == problemWalk && sourcesNamed {
			continue
		}
		lines = append(lines, format.Printable(fmt.Sprintf("Warning: %s: %s", p.heading(), p.Message)))
		if p.Mend != "" {
			lines = append(lines, "  To mend: "+format.Printable(p.Mend))
		}
		if now := time.Now(); p.Next.After(now) {
			lines = append(lines, "  Next try: "+format.Relative(p.Next, now))
		} else if !p.Next.IsZero() {
			lines = append(lines, "  Next try: now")
		}
	}
	if more := setAside - shownSetAside; more > 0 {
		lines = append(lines, fmt.Sprintf("Warning: %d more are set aside; --enc=json lists them", more))
	}
	if len(lines) == 0 {
		return nil
	}
	_, err := fmt.Fprintf(w, "\n%s\n", format.WrapFor(os.Stdout, strings.Join(lines, "\n")))
	return err
}

func (p problem) heading() string {
	switch p.Kind {
	case problemDestination:
		return p.Destination + " is not taking announcements"
	case problemExpiry:
		return p.Destination + " is behind"
	case problemUpkeep:
		return p.Destination + " may be out of date"
	case problemLimit:
		return p.Destination + " is slowed by a limit"
	case problemStore:
		return "the provider cannot use its datastore"
	case problemWalk:
		return "the last walk of Provide.Strategy failed"
	case problemSource:
		return cmp.Or(p.Subject, "a source of keys") + " is set aside"
	case problemRefused:
		keys := format.CountCIDs(int64(p.Count))
		if p.Subject != "" && p.Count == 1 {
			keys = p.Subject
		} else if p.Subject != "" {
			keys += ", such as " + p.Subject
		}
		return p.Destination + " refused " + keys
	}
	return p.Kind // from a newer daemon
}

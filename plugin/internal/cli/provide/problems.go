package provide

import (
	"fmt"
	"io"
	"os"

	"herald/plugin/internal/cli/format"
	"herald/provider"
)

// The kinds of problem.
const (
	problemDestination = "destination"
	problemExpiry      = "expiry"
	problemUpkeep      = "upkeep"
	problemStore       = "store"
	problemWalk        = "walk"
)

// problem is something that keeps content from being announced.
type problem struct {
	Kind        string
	Destination string `json:",omitempty"`
	Message     string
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
		}
		if r.Upkeep != r.Problem {
			add(problemUpkeep, r.Name, r.Upkeep)
		}
	}
	add(problemStore, "", health.StoreError)
	add(problemWalk, "", health.WalkError)
	return problems
}

func writeProblems(w io.Writer, problems []problem) error {
	for i, p := range problems {
		subject := map[string]string{
			problemDestination: p.Destination + " is not taking announcements",
			problemExpiry:      p.Destination + " is behind",
			problemUpkeep:      p.Destination + " may be out of date",
			problemStore:       "the provider cannot use its datastore",
			problemWalk:        "the last walk of Provide.Strategy failed",
		}[p.Kind]
		line := format.WrapFor(os.Stdout, format.Printable(fmt.Sprintf("Warning: %s: %s", subject, p.Message)))
		if i == 0 {
			line = "\n" + line
		}
		if _, err := fmt.Fprintln(w, line); err != nil {
			return err
		}
	}
	return nil
}

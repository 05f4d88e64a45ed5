package check

import (
	"fmt"
	"time"
)

// Outcome is how a step ended.
type Outcome string

// A step that warns does not stop a stranger by itself.
const (
	OK   Outcome = "ok"
	Warn Outcome = "warn"
	Fail Outcome = "fail"
	Skip Outcome = "skip"
)

// Step is one line of a report.
type Step struct {
	// Step is name, stored, covered, listed, addrs, dial or fetch.
	Step    string
	Outcome Outcome
	// Subject is the destination, address or block that the step is about.
	Subject string `json:",omitempty"`
	Detail  string
	Took    time.Duration
}

// Verdict ends a report.
type Verdict struct {
	// Cid is undefined if a name did not resolve.
	Cid         string `json:",omitempty"`
	Retrievable bool
	// Reach is the widest network from which a working address can be dialled:
	// internet, local network or machine.
	Reach string `json:",omitempty"`
	// Problem is the first reason why a stranger would not get the content.
	Problem *Problem `json:",omitempty"`
	// Unproven says what this check could not show.
	Unproven []string `json:",omitempty"`
	// AutoNAT is other peers' verdict on the node: Public, Private or Unknown.
	AutoNAT string
}

// Problem is a cause with its mend.
type Problem struct {
	// Kind is a fixed word for scripts.
	Kind  string
	Cause string
	// Setting is the config key to change, if there is one.
	Setting string `json:",omitempty"`
	Mend    string
}

func (p *Problem) Error() string { return p.Cause }

// timer reports steps that began together.
type timer struct {
	step   string
	began  time.Time
	report func(Step)
}

func (r *run) begin(step string) timer { return timer{step, time.Now(), r.report} }

func (t timer) end(outcome Outcome, subject, format string, args ...any) {
	t.report(Step{Step: t.step, Outcome: outcome, Subject: subject, Detail: fmt.Sprintf(format, args...), Took: time.Since(t.began)})
}

func (r *run) unproven(format string, args ...any) {
	r.verdict.Unproven = append(r.verdict.Unproven, fmt.Sprintf(format, args...))
}

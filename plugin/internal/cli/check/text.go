package check

import (
	"fmt"
	"io"
	"regexp"
	"strings"
	"time"

	cmds "github.com/ipfs/go-ipfs-cmds"

	"herald/plugin/internal/check"
	"herald/plugin/internal/cli/format"
)

// certhashes make an address longer than a line, and tell the reader nothing.
var certhashes = regexp.MustCompile(`(/certhash/[\w-]+)+`)

func writeReply(_ *cmds.Request, w io.Writer, r *reply) error {
	var text strings.Builder
	for _, step := range r.Steps {
		text.WriteString(stepLines(step))
	}
	if r.Verdict != nil {
		text.WriteString(verdictLines(r.Verdict))
	}
	_, err := io.WriteString(w, text.String())
	return err
}

func stepLines(step check.Step) string {
	detail := step.Detail
	if step.Subject != "" {
		detail = step.Subject + ": " + detail
	}
	return hang(fmt.Sprintf("%-4s  %-7s  %6s  ", step.Outcome, step.Step, took(step.Took)), detail)
}

func took(d time.Duration) string {
	if d < time.Second {
		return fmt.Sprintf("%d ms", d.Milliseconds())
	}
	return fmt.Sprintf("%.1f s", d.Seconds())
}

// hang wraps text in the column after the lead. A word that is too long for that
// column, such as a CID, moves left, since it must stay whole to be copied.
func hang(lead, text string) string {
	var lines strings.Builder
	line, indent := lead, len(lead)
	for _, word := range format.Words(certhashes.ReplaceAllString(format.Printable(text), ""), format.Columns-indent) {
		switch {
		case line == lead && indent+len(word) <= format.Columns:
			line += word
		case line != lead && len(line)+1+len(word) <= format.Columns:
			line += " " + word
		default:
			lines.WriteString(strings.TrimRight(line, " ") + "\n")
			line = strings.Repeat(" ", max(0, min(indent, format.Columns-len(word)))) + word
		}
	}
	return lines.String() + line + "\n"
}

var strangers = map[string]string{
	"machine":       "A stranger on this machine would get it. Only loopback addresses work.",
	"local network": "A stranger on this node's network would get it. No public address works.",
}

func verdictLines(v *check.Verdict) string {
	text := "\n"
	for _, limit := range v.Unproven {
		text += hang("Note: ", limit)
	}
	if v.AutoNAT != "" {
		text += hang("AutoNAT: ", autoNATVerdicts[v.AutoNAT])
	}
	if !v.Retrievable {
		return text
	}
	if limited, ok := strangers[v.Reach]; ok {
		return text + limited + "\n"
	}
	return text + "A stranger would get it.\n"
}

var autoNATVerdicts = map[string]string{
	"Public":  "public. Other peers have dialled this node.",
	"Private": "private. Other peers could not dial this node.",
	"Unknown": "unknown. Other peers have given no verdict yet.",
}

// explain follows the "Error: " that Kubo prints.
func explain(p *check.Problem) string {
	if p == nil {
		return "a stranger would not get it"
	}
	return "a stranger would not get it.\n" + hang("Cause: ", p.Cause+".") + strings.TrimSuffix(hang("Mend:  ", p.Mend), "\n")
}

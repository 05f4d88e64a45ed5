package provide

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"herald/plugin/internal/cli/format"
	"herald/provider"
)

const (
	mapColumns = 64
	mapGroup   = 16

	emptyMark   = '.'
	queuedMark  = '+'
	sendingMark = '*'
	overdueMark = '!'
)

// freshnessMarks go from just swept to due again.
var freshnessMarks = []rune("█▇▆▅▄▃▂▁")

// keyspaceMap is one destination's progress, region by region.
type keyspaceMap struct {
	// Time is the daemon's, by which to judge the others.
	Time time.Time
	// Interval is 0 where nothing is announced again.
	Interval    time.Duration
	SweepRegion int
	Regions     []mapRegion
}

type mapRegion struct {
	Keys, Queued    int64
	LastSwept, Next time.Time `json:",omitzero"`
	Holders         int
	Active          bool
}

func newKeyspaceMap(report provider.Report, now time.Time) *keyspaceMap {
	m := &keyspaceMap{Time: now, Interval: report.Stats.Timing.ReprovidesInterval, SweepRegion: report.SweepRegion}
	for _, r := range report.Regions {
		m.Regions = append(m.Regions, mapRegion{
			Keys: r.Keys, Queued: r.Queued, LastSwept: r.LastSwept, Next: r.Next, Holders: r.Holders, Active: r.Active,
		})
	}
	return m
}

func (m *keyspaceMap) mark(r mapRegion) rune {
	scheduled := m.Interval > 0 && !r.Next.IsZero()
	switch {
	case r.Active:
		return sendingMark
	case scheduled && r.Keys > r.Queued && m.Time.Sub(r.Next) > m.Interval/provider.Regions:
		return overdueMark
	case r.Queued > 0:
		return queuedMark
	case r.Keys == 0:
		return emptyMark
	case !scheduled:
		return freshnessMarks[0]
	}
	age := m.Time.Sub(r.LastSwept)
	if r.LastSwept.IsZero() { // in its first cycle, a region is as old as its slot
		age = m.Interval - r.Next.Sub(m.Time)
	}
	step := int(float64(age) / float64(m.Interval) * float64(len(freshnessMarks)))
	return freshnessMarks[min(max(step, 0), len(freshnessMarks)-1)]
}

func (m *keyspaceMap) write(w io.Writer, destination string) error {
	var text strings.Builder
	fmt.Fprintf(&text, "Keyspace of %s\n%s\n\n", format.Printable(destination), m.summary())
	first := 0
	for row := range slices.Chunk(m.Regions, mapColumns) {
		m.writeRow(&text, first, row)
		first += len(row)
	}
	fmt.Fprintf(&text, "%s fresh to due   %c overdue   %c sending   %c queued   %c no CIDs\n",
		string(freshnessMarks), overdueMark, sendingMark, queuedMark, emptyMark)
	_, err := io.WriteString(w, text.String())
	return err
}

func (m *keyspaceMap) summary() string {
	var keys, queued int64
	for _, r := range m.Regions {
		keys, queued = keys+r.Keys, queued+r.Queued
	}
	if m.Interval == 0 {
		return fmt.Sprintf("%s kept, %s queued, no sweep", format.CountCIDs(keys), format.CountCIDs(queued))
	}
	return fmt.Sprintf("%s swept every %s, %s queued", format.CountCIDs(keys), format.Roughly(m.Interval), format.CountCIDs(queued))
}

// writeRow writes the marks, and under them a line that is empty unless the sweep is there.
func (m *keyspaceMap) writeRow(text *strings.Builder, first int, row []mapRegion) {
	line := []rune(fmt.Sprintf("%02x-%02x ", first, first+len(row)-1))
	pointer := ""
	for i, r := range row {
		if i%mapGroup == 0 {
			line = append(line, ' ')
		}
		if m.Interval > 0 && first+i == m.SweepRegion {
			pointer = strings.Repeat(" ", len(line)) + "^ sweep"
			if i >= mapColumns/2 {
				pointer = fmt.Sprintf("%*s", len(line)+1, "sweep ^")
			}
		}
		line = append(line, m.mark(r))
	}
	fmt.Fprintf(text, "%s\n%s\n", string(line), pointer)
}

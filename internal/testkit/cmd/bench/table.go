package main

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
)

type metric struct{ name, format string }

var (
	cpu                = metric{"CPU", "%.2f s"}
	elapsed            = metric{"Time", "%.1f s"}
	diskWritten        = metric{"Disk written", "%.2f MiB"}
	peakMemory         = metric{"Peak memory", "%.0f MiB"}
	extraMemory        = metric{"Memory above providing off", "%.0f MiB"}
	warmUpMemory       = metric{"The same while first taking in the keys", "%.0f MiB"}
	restartMemory      = metric{"The same while catching up after a restart", "%.0f MiB"}
	indexSize          = metric{"Stored bytes a key", "%.1f B"}
	coverage           = metric{"Right places filled", "%.2f%%"}
	precision          = metric{"Records in the right place", "%.2f%%"}
	holders            = metric{"Live holders a key", "%.2f"}
	missingKeys        = metric{"Keys on no server", "%.0f"}
	keysSent           = metric{"Keys sent", "%.0f"}
	recordsPerKey      = metric{"Records a key", "%.1f"}
	recordSize         = metric{"Bytes a record", "%.1f B"}
	addressesLearned   = metric{"Addresses a stock client learns", "%.0f"}
	findNode           = metric{"FIND_NODE", "%.0f"}
	peakConnections    = metric{"Peak connections, the DHT's own included", "%.0f"}
	earlierConnections = metric{"Connections before the add", "%.0f"}
	dialsPerServer     = metric{"Dials that reached a server, for each live one", "%.2f"}
	dials              = metric{"Dials", "%.0f"}
	medianRootDelay    = metric{"Root held after, median", "%.3f s"}
	worstRootDelay     = metric{"Root held after, worst", "%.3f s"}
	backlog            = metric{"Keys still waiting after the last root", "%.0f"}
)

type row struct {
	metric metric
	target string
}

// figures are the results of one run.
type figures map[metric]float64

const absent = "-"

func (f figures) cell(m metric) string {
	value, ok := f[m]
	if !ok {
		return absent
	}
	return fmt.Sprintf(m.format, value)
}

func (f figures) line(rows []row) string {
	var parts []string
	for _, r := range rows {
		if _, ok := f[r.metric]; ok {
			parts = append(parts, r.metric.name+" "+f.cell(r.metric))
		}
	}
	return strings.Join(parts, "; ")
}

func printTable(out io.Writer, rows []row, shown []column, results map[string]figures) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "\t%s\therald/stock\ttarget\n", strings.Join(namesOf(shown), "\t"))
	for _, r := range rows {
		cells := []string{r.metric.name}
		for _, c := range shown {
			cells = append(cells, results[c.name].cell(r.metric))
		}
		ratio := absent
		ours, measured := results[herald.name][r.metric]
		if theirs := results[stock.name][r.metric]; measured && theirs > 0 {
			ratio = fmt.Sprintf("%.3f", ours/theirs)
		}
		fmt.Fprintln(table, strings.Join(append(cells, ratio, r.target), "\t"))
	}
	return table.Flush()
}

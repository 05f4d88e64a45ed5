package commands

import (
	"fmt"
	"strings"
	"time"
	"unicode"

	"github.com/dustin/go-humanize"
)

func countCIDs(n int64) string {
	if n == 1 {
		return "1 CID"
	}
	return humanize.Comma(n) + " CIDs"
}

// printable keeps text that may quote a remote server on one line, and from
// steering the terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}, text)
}

// roughly gives a duration in its two largest units.
func roughly(d time.Duration) string {
	seconds := int64(d.Round(time.Second).Seconds())
	units := func(large int64, largeUnit string, small int64, smallUnit string) string {
		if small == 0 {
			return fmt.Sprint(large, largeUnit)
		}
		return fmt.Sprint(large, largeUnit, small, smallUnit)
	}
	switch {
	case seconds >= 3600:
		return units(seconds/3600, "h", seconds/60%60, "m")
	case seconds >= 60:
		return units(seconds/60, "m", seconds%60, "s")
	}
	return fmt.Sprint(seconds, "s")
}

// relative says how far t is from now.
func relative(t, now time.Time) string {
	switch {
	case t.IsZero():
		return "-"
	case t.After(now):
		return "in " + roughly(t.Sub(now))
	}
	return roughly(now.Sub(t)) + " ago"
}

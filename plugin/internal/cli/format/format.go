// Package format writes figures, times and untrusted text for a terminal.
package format

import (
	"fmt"
	"strings"
	"time"
	"unicode"

	"github.com/dustin/go-humanize"
)

// CountCIDs gives a number of CIDs in words.
func CountCIDs(n int64) string {
	if n == 1 {
		return "1 CID"
	}
	return humanize.Comma(n) + " CIDs"
}

// Printable keeps text that may quote a remote server on one line, and from
// steering the terminal.
func Printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}, text)
}

// Roughly gives a duration in its two largest units.
func Roughly(d time.Duration) string {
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

// Relative says how far t is from now.
func Relative(t, now time.Time) string {
	switch {
	case t.IsZero():
		return "-"
	case t.After(now):
		return "in " + Roughly(t.Sub(now))
	}
	return Roughly(now.Sub(t)) + " ago"
}

// Counted gives a number with its noun, in the singular or plural.
func Counted(count int, noun string) string {
	if count == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", count, noun)
}

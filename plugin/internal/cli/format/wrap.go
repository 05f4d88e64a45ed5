package format

import (
	"os"
	"strings"
	"unicode/utf8"

	"herald/configschema"
)

// Columns is the width that all output fits.
const Columns = 80

// Wrap breaks each line of text at spaces, so that it fits Columns. What is
// carried over is indented two more than its line. A word that is too long, such
// as a path or CID, stays whole, and so does a `command` that fits a line.
func Wrap(text string) string {
	lines := strings.Split(text, "\n")
	for i, line := range lines {
		if width(line) > Columns {
			lines[i] = wrapLine(line)
		}
	}
	return strings.Join(lines, "\n")
}

func wrapLine(line string) string {
	body := strings.TrimLeft(line, " ")
	margin := line[:len(line)-len(body)]
	carried := margin + "  "
	var lines []string
	for _, word := range Words(body, Columns-len(carried)) {
		switch last := len(lines) - 1; {
		case last < 0:
			lines = append(lines, margin+word)
		case width(lines[last])+1+width(word) > Columns:
			lines = append(lines, carried+word)
		default:
			lines[last] += " " + word
		}
	}
	return strings.Join(lines, "\n")
}

// Words splits text at spaces, but not inside backquotes that hold at most room
// characters.
func Words(text string, room int) (all []string) {
	fields := strings.Fields(text)
	for len(fields) > 0 {
		count := 1
		for count <= len(fields) && strings.Count(strings.Join(fields[:count], " "), "`")%2 == 1 && count <= room {
			count++
		}
		if count > len(fields) || width(strings.Join(fields[:count], " ")) > room {
			count = 1
		}
		all, fields = append(all, strings.Join(fields[:count], " ")), fields[count:]
	}
	return all
}

func width(text string) int { return utf8.RuneCountInString(text) }

// WrapError returns an error whose text fits Columns after the "Error: " that
// Kubo puts before it.
func WrapError(err error) error {
	if err == nil {
		return nil
	}
	return wrappedError{err}
}

type wrappedError struct{ error }

func (e wrappedError) Unwrap() error { return e.error }

func (e wrappedError) Error() string {
	const lead = "Error: "
	return strings.TrimSpace(strings.TrimPrefix(Wrap(lead+e.error.Error()), strings.TrimSpace(lead)))
}

// WrapFor wraps text that goes to a terminal. In a log or a pipe a message stays
// on one line, for those who search it.
func WrapFor(file *os.File, text string) string {
	if !IsTerminal(file) {
		return text
	}
	return Wrap(text)
}

// IsTerminal tells whether a person is likely to be reading the file.
func IsTerminal(file *os.File) bool {
	info, err := file.Stat()
	return err == nil && info.Mode()&os.ModeCharDevice != 0
}

// Problem gives a problem of the config one line, or if that is too long, lines of
// their own for its place, its cause and its mend.
func Problem(margin string, p configschema.Problem) string {
	if line := margin + Printable(p.String()); width(line) <= Columns {
		return line
	}
	place := p
	place.Cause, place.Mend = "", ""
	lines := []string{margin + Printable(strings.TrimSpace(place.String()))}
	for _, part := range []string{p.Cause, p.Mend} {
		if part != "" {
			lines = append(lines, margin+"  "+Printable(part))
		}
	}
	return Wrap(strings.Join(lines, "\n"))
}

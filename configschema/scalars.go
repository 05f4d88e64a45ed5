package configschema

import (
	"errors"
	"fmt"
	"math"
	"net/url"
	"strconv"
	"strings"
	"time"
	"unicode"

	"herald/internal/jsondoc"
)

// parseNumber reads an Int, Duration or Bool as a value stores it.
func parseNumber(kind Kind, text string) (int64, error) {
	if text == "" {
		return 0, nil
	}
	switch kind {
	case Int:
		return strconv.ParseInt(text, 10, strconv.IntSize)
	case Duration:
		d, err := time.ParseDuration(text)
		return int64(d), err
	case Bool:
		b, err := strconv.ParseBool(text)
		if b {
			return 1, err
		}
		return 0, err
	}
	return 0, nil
}

// wanted describes a field's values, to end the sentence "set it to ...".
func wanted(field Field) string {
	switch {
	case len(field.Enum) > 0:
		return "one of " + strings.Join(field.Enum, ", ")
	case field.Kind == Int:
		return "a whole number" + rangeOf(field)
	case field.Kind == Duration:
		return `a duration such as "30s"` + rangeOf(field)
	}
	return map[Kind]string{
		String: "text in double quotes", Bool: "true or false", URL: `a URL such as "https://router.example"`,
		RouterName: "the name of a router", Object: "an object", List: "a list", Map: "an object",
	}[field.Kind]
}

func rangeOf(field Field) string {
	switch {
	case field.Min != "" && field.Max != "":
		return fmt.Sprintf(", from %s to %s", field.Min, field.Max)
	case field.Min != "":
		return ", at least " + field.Min
	case field.Max != "":
		return ", at most " + field.Max
	}
	return ""
}

// shown is a value as a message may repeat it.
func shown(v *jsondoc.Value, field Field) string {
	switch {
	case field.Secret:
		return "the value"
	case v.Is(jsondoc.String) || len(v.Text) > maxNameBytes:
		return quote(Redact(v.Text))
	}
	return v.Text
}

func (l *loader) inRange(path string, v *jsondoc.Value, number int64, field Field) bool {
	low, lowErr := parseNumber(field.Kind, field.Min)
	high, highErr := parseNumber(field.Kind, field.Max)
	switch {
	case lowErr != nil || highErr != nil:
		l.refuse(path, "has a malformed range", "report this to the author of the type")
	case field.Min != "" && number < low, field.Max != "" && number > high, field.Kind == Duration && number < 0:
		l.refuse(path, shown(v, field)+" is out of range", "set it to "+wanted(field))
	default:
		return true
	}
	return false
}

func (l *loader) integer(path string, v *jsondoc.Value, field Field) (value, bool) {
	if !l.expect(path, v, jsondoc.Number, field) {
		return value{}, false
	}
	number, err := parseNumber(Int, v.Text)
	// Tools that hold numbers as floats write 20.0 and 1e+06.
	if f, floatErr := strconv.ParseFloat(v.Text, 64); err != nil && floatErr == nil && f == math.Trunc(f) && math.Abs(f) <= math.MaxInt32 {
		number, err = int64(f), nil
	}
	switch {
	case errors.Is(err, strconv.ErrRange):
		l.refuse(path, shown(v, field)+" is out of range", "set it to "+wanted(field))
	case err != nil:
		l.refuse(path, shown(v, field)+" is not a plain whole number", "set it to "+wanted(field))
	}
	return value{number: number}, err == nil && l.inRange(path, v, number, field)
}

func (l *loader) duration(path string, v *jsondoc.Value, field Field) (value, bool) {
	if v.Is(jsondoc.Number) && v.Text != "0" {
		l.refuse(path, fmt.Sprintf("a duration is text with a unit, and the number %[1]s would be %[1]s nanoseconds", shown(v, field)), durationMend(v.Text, field))
		return value{}, false
	}
	if !v.Is(jsondoc.Number) && !l.expect(path, v, jsondoc.String, field) {
		return value{}, false
	}
	number, err := parseNumber(Duration, v.Text)
	if err != nil {
		l.refuse(path, shown(v, field)+" is not a duration", durationMend(v.Text, field))
		return value{}, false
	}
	return value{number: number}, l.inRange(path, v, number, field)
}

// durationMend guesses at what was meant by 20, "20 seconds" or "2d".
func durationMend(text string, field Field) string {
	digits := strings.TrimRightFunc(text, func(r rune) bool { return unicode.IsLetter(r) || unicode.IsSpace(r) })
	unit := strings.ToLower(strings.TrimSpace(text[len(digits):]))
	amount, err := strconv.ParseFloat(strings.TrimSpace(digits), 64)
	if unit != "ms" {
		unit = strings.TrimSuffix(unit, "s")
	}
	scale := map[string]time.Duration{
		"": time.Second, "sec": time.Second, "second": time.Second, "ms": time.Millisecond,
		"m": time.Minute, "min": time.Minute, "minute": time.Minute,
		"h": time.Hour, "hr": time.Hour, "hour": time.Hour, "d": 24 * time.Hour, "day": 24 * time.Hour,
	}[unit]
	if unit == "" && amount >= float64(time.Millisecond) {
		scale = time.Nanosecond // nobody means that many seconds
	}
	if meant := amount * float64(scale); err == nil && !field.Secret && meant > 0 && meant < math.MaxInt64 {
		return fmt.Sprintf("did you mean %q?", formatDuration(time.Duration(meant)))
	}
	return `write it like "500ms", "30s" or "1h30m"`
}

// formatDuration writes "2h" for "2h0m0s".
func formatDuration(d time.Duration) string {
	text := d.String()
	for _, zero := range []string{"m0s", "h0m"} {
		if strings.HasSuffix(text, zero) {
			text = text[:len(text)-2]
		}
	}
	return text
}

func (l *loader) text(path string, v *jsondoc.Value, field Field) (value, bool) {
	if !l.expect(path, v, jsondoc.String, field) {
		return value{}, false
	}
	if len(v.Text) > maxTextBytes {
		l.refuse(path, fmt.Sprintf("is longer than the limit of %d bytes", maxTextBytes), "shorten it")
		return value{}, false
	}
	if len(field.Enum) > 0 {
		return l.choice(path, v, field)
	}
	var err error
	if field.Kind == URL {
		err = checkURL(v.Text)
	}
	if err == nil && field.Validate != nil {
		err = validate(field, v.Text)
	}
	switch {
	case err == nil:
	case field.Secret:
		l.refuse(path, "is not valid", "check the value, which is secret and so not shown")
	default:
		cause, mend, _ := strings.Cut(strings.ReplaceAll(err.Error(), v.Text, Redact(v.Text)), "; ")
		l.refuse(path, fmt.Sprintf("%s is not valid: %s", shown(v, field), printable(cause)), printable(mend))
	}
	return value{text: v.Text}, err == nil
}

func validate(field Field, text string) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("its check failed: %v", cause)
		}
	}()
	return field.Validate(text)
}

func printable(text string) string {
	const longest = 400
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return '?'
	}, text[:min(len(text), longest)])
}

func (l *loader) choice(path string, v *jsondoc.Value, field Field) (value, bool) {
	if i := indexFold(field.Enum, v.Text); i >= 0 {
		return value{text: field.Enum[i]}, true
	}
	for old, current := range field.OldValues {
		if strings.EqualFold(old, v.Text) {
			// The meaning is plain, so later checks can go on with it.
			l.fail(path, fmt.Sprintf("%s is now %q", shown(v, field), current), migrateMend)
			return value{text: current}, true
		}
	}
	l.refuse(path, "unknown value "+shown(v, field), l.suggest(v.Text, "values", field.Enum))
	return value{}, false
}

func checkURL(text string) error {
	parsed, err := url.Parse(text)
	switch {
	case strings.ContainsFunc(text, unicode.IsSpace):
		return errors.New("a URL has no spaces; remove them")
	case !strings.HasPrefix(strings.ToLower(text), "http://") && !strings.HasPrefix(strings.ToLower(text), "https://"):
		return errors.New("not an HTTP URL; start it with https:// or http://")
	case err != nil || parsed.Hostname() == "":
		return errors.New("a malformed URL; write it like https://router.example:8443/prefix")
	}
	if port, err := strconv.ParseUint(parsed.Port(), 10, 16); parsed.Port() != "" && (err != nil || port == 0) {
		return errors.New("the URL's port is out of range; use 1 to 65535")
	}
	return nil
}

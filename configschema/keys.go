package configschema

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/texttheater/golang-levenshtein/levenshtein"

	"herald/internal/jsondoc"
)

const migrateMend = "`ipfs routing migrate` mends it"

// entry is a field's value as the config gives it.
type entry struct {
	path  string
	value *jsondoc.Value
}

func (e entry) pathOr(fallback string) string {
	if e.path == "" {
		return fallback
	}
	return e.path
}

// keys are an object's members, sorted by whether a field describes them.
type keys struct {
	known   map[string]entry // by the field's name
	unknown []jsondoc.Member
}

// match is gather with each unknown key an error.
func (l *loader) match(path string, object *jsondoc.Value, fields []Field) map[string]entry {
	found := l.gather(path, object, fields)
	for _, m := range found.unknown {
		l.unknownKey(path, m.Key, fields)
	}
	return found.known
}

func (l *loader) unknownKey(path, key string, fields []Field) {
	l.fail(join(path, key), "unknown key", l.suggest(key, "keys", fieldNames(fields)))
}

// gather lets a key repeat if its values agree: stock Kubo, when it rewrites the
// file, adds its own spelling of a key beside the operator's.
func (l *loader) gather(path string, object *jsondoc.Value, fields []Field) keys {
	found := keys{known: map[string]entry{}}
	if object != nil && path != "" {
		l.lines[path] = object.Line
	}
	for _, m := range object.Entries() {
		i := fieldIndex(fields, m.Key)
		if i < 0 {
			l.lines[join(path, m.Key)] = m.Value.Line
			if !m.Value.Is(jsondoc.Null) { // stock's `ipfs config` removes a key by setting it to null
				found.unknown = append(found.unknown, m)
			}
			continue
		}
		field, here := fields[i], join(path, fields[i].Name)
		if !strings.EqualFold(field.Name, m.Key) {
			here = join(path, m.Key)
			l.lines[here] = m.Value.Line
			l.warn(here, fmt.Sprintf("%s is spelled %s, and stock Kubo ignores it", m.Key, field.Name), migrateMend)
		}
		earlier, repeated := found.known[field.Name]
		switch {
		case !repeated || isUnset(earlier.value, field):
			l.lines[here] = m.Value.Line
			found.known[field.Name] = entry{here, m.Value}
		case isUnset(m.Value, field) || earlier.value.Equal(m.Value):
		case field.Kind == Object && earlier.value.Is(jsondoc.Object) && m.Value.Is(jsondoc.Object):
			earlier.value.Members = append(earlier.value.Members, m.Value.Members...)
		default:
			l.add(Problem{Severity: Error, Path: here, Line: m.Value.Line,
				Cause: fmt.Sprintf("is given twice with different values, first on line %d", earlier.value.Line), Mend: "remove one"})
		}
	}
	return found
}

func fieldIndex(fields []Field, key string) int {
	return slices.IndexFunc(fields, func(f Field) bool { return strings.EqualFold(f.Name, key) || indexFold(f.Aliases, key) >= 0 })
}

func fieldNames(fields []Field) []string {
	names := make([]string, len(fields))
	for i, f := range fields {
		names[i] = f.Name
	}
	return names
}

func indexFold(names []string, name string) int {
	return slices.IndexFunc(names, func(other string) bool { return strings.EqualFold(other, name) })
}

func join(path, key string) string {
	if path == "" {
		return plain(key)
	}
	return path + "." + plain(key)
}

// plain quotes a name only if it would be misread, or would act on a terminal.
func plain(name string) string {
	odd := func(r rune) bool { return !unicode.IsPrint(r) || r == ' ' || r == '"' }
	if name == "" || len(name) > maxNameBytes || strings.ContainsFunc(name, odd) {
		return quote(name)
	}
	return name
}

func quote(text string) string {
	if len(text) > maxNameBytes {
		return strconv.Quote(strings.ToValidUTF8(text[:maxNameBytes], "") + "...")
	}
	return strconv.Quote(text)
}

// suggest names the choice that typed is a slip or a part of, or else lists the choices.
func (l *loader) suggest(typed, plural string, choices []string) string {
	const (
		maxListed = 40
		minPart   = 4
	)
	if len(choices) == 0 {
		return "remove it: there are no " + plural + " here"
	}
	if l.full() {
		return "" // and the search is not free
	}
	word := letters(typed)
	best, fewest := "", max(2, len(word)/3)+1
	for _, choice := range choices {
		other := letters(choice)
		edits := levenshtein.DistanceForStrings(word, other, levenshtein.DefaultOptionsWithSub)
		if edits < fewest && edits < max(len(word), len(other)) {
			best, fewest = choice, edits
		}
	}
	for _, choice := range choices {
		a, b := string(word), string(letters(choice))
		if best == "" && min(len(a), len(b)) >= minPart && (strings.Contains(a, b) || strings.Contains(b, a)) {
			best = choice
		}
	}
	if best != "" {
		return fmt.Sprintf("did you mean %s?", quote(best))
	}
	var listed []string
	for _, choice := range choices[:min(len(choices), maxListed)] {
		listed = append(listed, plain(choice))
	}
	if len(choices) > maxListed {
		listed = append(listed, "...")
	}
	return fmt.Sprintf("the %s are %s", plural, strings.Join(listed, ", "))
}

// letters drops what people vary in a name: case and separators.
func letters(name string) []rune {
	const longest = 48
	name = strings.ToLower(name[:min(len(name), longest)])
	return slices.DeleteFunc([]rune(name), func(r rune) bool { return r == '-' || r == '_' || unicode.IsSpace(r) })
}

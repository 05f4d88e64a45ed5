package configschema

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Hidden stands for a secret in what is shown.
const Hidden = "(hidden)"

// Setting is a value in force, as it may be shown: with no secret in it.
type Setting struct {
	// Name is such as "Mode", or "Limits.PerGroup" inside an Object.
	Name  string
	Value string
	// Default tells that the config does not give the value.
	Default bool `json:",omitempty"`
}

// Settings lists the values that are set or have a default, other than children.
func (p Params) Settings() []Setting {
	var settings []Setting
	for _, field := range p.fields {
		v := p.values[field.Name]
		switch {
		case field.Kind == Children || field.Kind == RouterName:
		case len(v.objects) > 0:
			for i, object := range v.objects {
				prefix := field.Name + "."
				if field.Kind == List {
					prefix = fmt.Sprintf("%s[%d].", field.Name, i)
				}
				for _, s := range object.Settings() {
					settings = append(settings, Setting{prefix + s.Name, s.Value, s.Default})
				}
			}
		case v.set || field.Default != "" || field.Kind == Bool:
			settings = append(settings, Setting{field.Name, display(v, field), !v.set})
		}
	}
	return settings
}

func display(v value, field Field) string {
	var parts []string
	switch {
	case field.Kind == Map:
		for _, key := range slices.Sorted(maps.Keys(v.pairs)) {
			parts = append(parts, mapKey(key, field)+": "+display(value{text: v.pairs[key]}, item(field)))
		}
		return "{" + strings.Join(parts, ", ") + "}"
	case field.Secret:
		return Hidden
	case field.Kind == List:
		for _, text := range v.texts {
			parts = append(parts, display(value{text: text}, item(field)))
		}
		return "[" + strings.Join(parts, ", ") + "]"
	case field.Kind == Bool:
		return strconv.FormatBool(v.number != 0)
	case field.Kind == Int:
		return strconv.FormatInt(v.number, 10)
	case field.Kind == Duration:
		return formatDuration(time.Duration(v.number))
	}
	return printable(Redact(v.text))
}

// Redact hides the user, password and query of a URL, even a malformed one.
func Redact(url string) string {
	scheme, rest, found := strings.Cut(url, "://")
	if found {
		scheme += "://"
	} else {
		scheme, rest = "", url
	}
	at, query := strings.LastIndex(rest, "@"), strings.Index(rest, "?")
	switch {
	case query >= 0 && at > query: // either may be part of the other's secret
		return scheme + Hidden
	case query >= 0:
		rest = rest[:query+1] + Hidden
	}
	if at >= 0 {
		rest = Hidden + rest[at:]
	}
	return scheme + rest
}

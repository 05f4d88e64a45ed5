package configschema

import (
	"fmt"
	"maps"
	"slices"
	"time"
)

// Params are validated values, with defaults in force. Reading a name that the
// Type does not declare, or as another kind, is a bug in the caller and panics.
type Params struct {
	path   string
	fields []Field
	values map[string]value
}

// value has the one member set that suits its field's kind.
type value struct {
	set     bool // by the config, not by a default
	path    string
	text    string
	number  int64 // Int, Duration, and 1 for true
	texts   []string
	pairs   map[string]string
	objects []Params // one for an Object
	router  *Router
}

// IsSet tells whether the config gives the value.
func (p Params) IsSet(name string) bool { return p.get(name).set }

// Path is the place of a value in the config, for a Problem.
func (p Params) Path(name string) string {
	if path := p.get(name).path; path != "" {
		return path
	}
	return p.path + "." + name
}

// String reads a String or URL.
func (p Params) String(name string) string { return p.get(name, String, URL).text }

// Bool reads a Bool.
func (p Params) Bool(name string) bool { return p.get(name, Bool).number != 0 }

// Int reads an Int.
func (p Params) Int(name string) int { return int(p.get(name, Int).number) }

// Duration reads a Duration.
func (p Params) Duration(name string) time.Duration {
	return time.Duration(p.get(name, Duration).number)
}

// Strings reads a List of String or URL.
func (p Params) Strings(name string) []string { return slices.Clone(p.get(name, List).texts) }

// StringMap reads a Map.
func (p Params) StringMap(name string) map[string]string { return maps.Clone(p.get(name, Map).pairs) }

// Object reads an Object. One that is unset has the defaults of its fields.
func (p Params) Object(name string) Params { return p.get(name, Object).objects[0] }

// Objects reads a List of Object.
func (p Params) Objects(name string) []Params { return slices.Clone(p.get(name, List).objects) }

// Router reads a RouterName. It is nil if unset.
func (p Params) Router(name string) *Router { return p.get(name, RouterName).router }

// Format keeps secrets out of whatever prints a Params or a Router.
func (p Params) Format(state fmt.State, _ rune) { _, _ = fmt.Fprintf(state, "{%s}", p.path) }

func (p Params) get(name string, kinds ...Kind) value {
	i := slices.IndexFunc(p.fields, func(f Field) bool { return f.Name == name })
	if i < 0 || len(kinds) > 0 && !slices.Contains(kinds, p.fields[i].Kind) {
		panic(fmt.Sprintf("configschema: %s has no field %q of that kind", p.path, name))
	}
	return p.values[name]
}

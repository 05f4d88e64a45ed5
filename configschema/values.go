package configschema

import (
	"fmt"
	"strings"

	"herald/internal/jsondoc"
)

func (l *loader) object(path string, object *jsondoc.Value, fields []Field) Params {
	return l.read(path, l.match(path, object, fields), fields)
}

// read gives every field a value: the config's, or else the default.
func (l *loader) read(path string, found map[string]entry, fields []Field) Params {
	params := Params{path: path, fields: fields, values: make(map[string]value, len(fields))}
	for _, field := range fields {
		given := found[field.Name]
		here := given.pathOr(join(path, field.Name))
		var v value
		switch {
		case !isUnset(given.value, field):
			v, v.set = l.value(here, given.value, field)
		case field.Kind == Children:
			l.emptyGroup(here)
		case field.Required:
			l.refuse(here, "is missing", "set it to "+wanted(field))
		}
		if !v.set {
			v = l.defaultValue(here, field)
		}
		v.path = here
		params.values[field.Name] = v
	}
	return params
}

func (l *loader) defaultValue(path string, field Field) value {
	if field.Kind == Object {
		optional := make([]Field, len(field.Fields))
		for i, f := range field.Fields {
			optional[i], optional[i].Required = f, false
		}
		return value{objects: []Params{l.read(path, nil, optional)}}
	}
	number, err := parseNumber(field.Kind, field.Default)
	if err != nil {
		l.fail(path, fmt.Sprintf("has the malformed default %q", field.Default), "report this to the author of the type")
	}
	return value{text: field.Default, number: number}
}

func isUnset(v *jsondoc.Value, field Field) bool {
	switch {
	case v.Is(jsondoc.Null):
		return true
	case v.Is(jsondoc.String) && v.Text == "":
		return field.Kind == String || field.Kind == URL || field.Kind == Duration || field.Kind == RouterName
	case field.Kind == Duration && v.Str() == "default": // as Kubo writes an unset duration
		return true
	case field.ZeroIsUnset && (v.Is(jsondoc.Number) || field.Kind == Duration && v.Is(jsondoc.String)):
		number, err := parseNumber(field.Kind, v.Text)
		return err == nil && number == 0
	}
	return false
}

// refuse reports a value, and marks the router being read as not what was meant.
func (l *loader) refuse(path, cause, mend string) {
	l.fail(path, cause, mend)
	if l.current != nil {
		l.current.invalid = true
	}
}

func (l *loader) expect(path string, v *jsondoc.Value, kind jsondoc.Kind, field Field) bool {
	if v.Is(kind) {
		return true
	}
	var mend string
	switch {
	case kind == jsondoc.Object:
		mend = `write {"KEY": VALUE, ...}`
	case kind == jsondoc.Array:
		mend = "write [..., ...]"
	case v.Is(jsondoc.String) && !field.Secret && isLiteral(kind, strings.ToLower(v.Text)):
		mend = fmt.Sprintf("write %s, without quotes", strings.ToLower(v.Text))
	default:
		mend = "set it to " + wanted(field)
	}
	if v.Is(jsondoc.String) && kind != jsondoc.String {
		mend += " (`ipfs config` needs --json for that)"
	}
	l.refuse(path, fmt.Sprintf("must be %s, not %s", kind, v.Kind), mend)
	return false
}

func isLiteral(kind jsondoc.Kind, text string) bool {
	if len(text) > maxNameBytes {
		return false
	}
	v, err := jsondoc.Strict([]byte(text))
	return err == nil && v.Is(kind) && v.Text == text
}

func (l *loader) value(path string, v *jsondoc.Value, field Field) (value, bool) {
	l.lines[path] = v.Line
	switch field.Kind {
	case Bool:
		if v.Text == "true" {
			return value{number: 1}, l.expect(path, v, jsondoc.Bool, field)
		}
		return value{}, l.expect(path, v, jsondoc.Bool, field)
	case Int:
		return l.integer(path, v, field)
	case Duration:
		return l.duration(path, v, field)
	case RouterName:
		return l.reference(path, v, field)
	case Children:
		return value{}, l.children(path, v)
	case Object:
		if !l.expect(path, v, jsondoc.Object, field) {
			return value{}, false
		}
		return value{objects: []Params{l.object(path, v, subfields(field))}}, true
	case List:
		return l.list(path, v, field)
	case Map:
		return l.stringMap(path, v, field)
	}
	if (field.Secret || field.Kind == URL) && strings.Contains(v.Str(), Hidden) {
		l.refuse(path, "has "+Hidden+", as `ipfs config show` prints it, in place of a secret", "set the real value")
		return value{}, false
	}
	return l.text(path, v, field)
}

// subfields and item hand a field's secrecy down.
func subfields(field Field) []Field {
	fields := make([]Field, len(field.Fields))
	for i, f := range field.Fields {
		fields[i], fields[i].Secret = f, f.Secret || field.Secret
	}
	return fields
}

func item(field Field) Field {
	var element Field
	if field.Item != nil {
		element = *field.Item
	}
	element.Secret = element.Secret || field.Secret
	return element
}

func (l *loader) sized(path string, size, limit int, field Field) bool {
	switch {
	case size > limit:
		l.refuse(path, fmt.Sprintf("has %d entries, above the limit of %d", size, limit), "remove some")
	case size == 0 && field.Required:
		l.refuse(path, "is empty", "give at least one entry")
	default:
		return true
	}
	return false
}

func (l *loader) list(path string, v *jsondoc.Value, field Field) (list value, ok bool) {
	if !l.expect(path, v, jsondoc.Array, field) || !l.sized(path, len(v.Items), maxEntries, field) {
		return value{}, false
	}
	ok = true
	for i, given := range v.Items {
		element, valid := l.value(fmt.Sprintf("%s[%d]", path, i), given, item(field))
		ok = ok && valid
		if item(field).Kind == Object {
			list.objects = append(list.objects, element.objects...)
		} else {
			list.texts = append(list.texts, element.text)
		}
	}
	if !ok {
		l.refused[path] = true
	}
	return list, ok
}

func (l *loader) stringMap(path string, v *jsondoc.Value, field Field) (value, bool) {
	if !l.expect(path, v, jsondoc.Object, field) || !l.sized(path, len(v.Members), maxEntries, field) {
		return value{}, false
	}
	pairs, ok := map[string]string{}, true
	for _, m := range v.Members {
		here := path + "." + mapKey(m.Key, field)
		if m.Value.Is(jsondoc.Null) {
			continue
		}
		element, valid := l.value(here, m.Value, item(field))
		if earlier, repeated := pairs[m.Key]; repeated && earlier != element.text {
			l.refuse(here, "is given twice with different values", "remove one")
			valid = false
		}
		pairs[m.Key], ok = element.text, ok && valid
	}
	return value{pairs: pairs}, ok
}

// mapKey hides a key such as "Authorization: Bearer ...", which holds the secret.
func mapKey(key string, field Field) string {
	if field.Secret && strings.ContainsAny(key, ": =") {
		return Hidden
	}
	return plain(key)
}

func (l *loader) reference(path string, v *jsondoc.Value, field Field) (value, bool) {
	if !l.expect(path, v, jsondoc.String, field) {
		return value{}, false
	}
	r := l.resolve(path, v.Text)
	switch {
	case l.current == nil:
	case r == nil:
		l.current.invalid = true
	default:
		l.current.Children = append(l.current.Children, Child{Router: r, Path: path})
	}
	return value{router: r}, r != nil
}

func (l *loader) emptyGroup(path string) {
	l.refuse(path, "the group is empty", `list at least one router: [{"RouterName": "NAME"}]`)
}

func (l *loader) children(path string, v *jsondoc.Value) bool {
	if !l.expect(path, v, jsondoc.Array, Field{}) || !l.sized(path, len(v.Items), maxChildren, Field{}) {
		return false
	}
	if len(v.Items) == 0 {
		l.emptyGroup(path)
		return false
	}
	for i, given := range v.Items {
		here := fmt.Sprintf("%s[%d]", path, i)
		l.lines[here] = given.Line
		if given.Is(jsondoc.String) {
			l.refuse(here, "must be an object, not text", fmt.Sprintf(`write {"RouterName": %s}`, quote(given.Text)))
			continue
		}
		if !l.expect(here, given, jsondoc.Object, Field{}) {
			continue
		}
		if entry := l.object(here, given, ChildFields()); entry.Router("RouterName") != nil {
			// Reading RouterName has just added the child.
			child := &l.current.Children[len(l.current.Children)-1]
			child.Path, child.IgnoreErrors = here, entry.Bool("IgnoreErrors")
			child.Timeout, child.ExecuteAfter = entry.Duration("Timeout"), entry.Duration("ExecuteAfter")
		}
	}
	return true
}

package routingconfig

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"herald/configschema"
	"herald/internal/jsondoc"
)

// secret is a string of a router's parameters that may not be shown whole.
type secret struct {
	path  string
	value *jsondoc.Value
	shown string
}

// secretsOf lists them even in a config that the checks refuse.
func secretsOf(doc *jsondoc.Value) (found []secret) {
	types := Types()
	for _, router := range entriesUnder(entriesUnder(doc.Entries(), routingKey), routersKey) {
		name := router.Value.Get("Type").Str()
		isName := func(other string) bool { return strings.EqualFold(other, name) }
		// A mistyped type hides what any type would.
		candidates := types
		if i := slices.IndexFunc(types, func(t configschema.Type) bool { return isName(t.Name) }); i >= 0 {
			candidates = types[i : i+1]
		}
		var fields []configschema.Field
		for _, t := range candidates {
			fields = append(fields, t.Fields...)
		}
		// A parameter that was put beside Parameters is no less secret.
		body := slices.Concat([]configschema.Field{{Name: "Parameters", Fields: fields}}, fields)
		found = appendSecrets(found, "Routing.Routers."+router.Key, router.Value, configschema.Field{Fields: body})
	}
	return found
}

// entriesUnder joins the objects under every spelling of a key, as Go's decoder does.
func entriesUnder(members []jsondoc.Member, key string) (entries []jsondoc.Member) {
	for _, m := range members {
		if strings.EqualFold(m.Key, key) {
			entries = append(entries, m.Value.Entries()...)
		}
	}
	return entries
}

func appendSecrets(found []secret, path string, v *jsondoc.Value, field configschema.Field) []secret {
	switch text := v.Str(); {
	case v == nil || field.Shareable:
		return found
	case text != "" && field.Secret:
		return append(found, secret{path, v, configschema.Hidden})
	case text != "" && field.Kind == configschema.URL:
		return append(found, secret{path, v, configschema.Redact(text)})
	}
	for i, item := range v.Items {
		found = appendSecrets(found, fmt.Sprintf("%s[%d]", path, i), item, fieldUnder(field, ""))
	}
	for _, m := range v.Members {
		found = appendSecrets(found, path+"."+m.Key, m.Value, fieldUnder(field, m.Key))
	}
	return found
}

func fieldUnder(parent configschema.Field, key string) (field configschema.Field) {
	isKey := func(name string) bool { return strings.EqualFold(name, key) }
	if i := slices.IndexFunc(parent.Fields, func(f configschema.Field) bool {
		return isKey(f.Name) || slices.ContainsFunc(f.Aliases, isKey)
	}); i >= 0 {
		field = parent.Fields[i]
	} else if parent.Item != nil {
		field = *parent.Item
	}
	field.Secret = field.Secret || parent.Secret
	return field
}

func hideSecrets(doc *jsondoc.Value) {
	for _, s := range secretsOf(doc) {
		s.value.Text = s.shown
	}
}

// HideSecrets changes a config that one of Kubo's commands is about to print.
func HideSecrets(values map[string]any) error {
	text, err := json.Marshal(values)
	if err != nil {
		return err
	}
	doc, err := parse(text)
	if err != nil {
		return err
	}
	hideSecrets(doc)
	return json.Unmarshal(doc.Compact(), &values)
}

// restoreSecrets undoes hideSecrets in a config that was printed and has come
// back. What stands for no stored secret is refused, rather than kept as one.
func restoreSecrets(doc, stored *jsondoc.Value) error {
	known := map[string]secret{}
	for _, s := range secretsOf(stored) {
		known[s.path] = s
	}
	for _, s := range secretsOf(doc) {
		if !strings.Contains(s.value.Text, configschema.Hidden) {
			continue
		}
		old, ok := known[s.path]
		if !ok || old.shown != s.value.Text {
			return fmt.Errorf("nothing was changed, because %s has %s where this repo has no such secret; give the real value", s.path, configschema.Hidden)
		}
		s.value.Text = old.value.Text
	}
	return nil
}

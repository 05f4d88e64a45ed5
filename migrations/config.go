package migrations

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"herald/configschema"
	"herald/internal/jsondoc"
)

// ConfigChange is one step of a rewrite. It holds no secret.
type ConfigChange struct {
	Reason string
	// Removed and Added are such as `Routing.Type: "auto"`. Either may be empty.
	Removed []string `json:",omitempty"`
	Added   []string `json:",omitempty"`
}

// ConfigRewrite is a config and the changes made to it so far, in memory. Keys
// that it does not change keep their order and their values.
type ConfigRewrite struct {
	Changes []ConfigChange

	original []byte
	doc      *jsondoc.Value
}

// MigrateConfig brings a whole config's old names and keys up to date. Run on
// its own result, it finds no change.
func MigrateConfig(text []byte, types []configschema.Type) (*ConfigRewrite, error) {
	doc, err := jsondoc.Strict(text)
	if err == nil && !doc.Is(jsondoc.Object) {
		err = errors.New("it is not a JSON object")
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read the config: %w", err)
	}
	c := &ConfigRewrite{original: text, doc: doc}
	if !jsondoc.IsPlainUTF8(text) {
		c.Changes = append(c.Changes, ConfigChange{Reason: "Kubo reads only UTF-8 with no byte order mark"})
	}
	for _, router := range doc.Get("Routing", "Routers").Entries() {
		c.migrateRouter("Routing.Routers."+router.Key, router.Value, types)
	}
	for _, method := range doc.Get("Routing", "Methods").Entries() {
		c.migrateFields("Routing.Methods."+method.Key, method.Value, configschema.ChildFields()[:1])
	}
	c.migrateProvide()
	return c, nil
}

// Text is the rewritten config. With no changes it is the original, byte for byte.
func (c *ConfigRewrite) Text() []byte {
	if len(c.Changes) == 0 {
		return c.original
	}
	return c.doc.Indented()
}

// note records a change; a side whose value is nil is left out.
func (c *ConfigRewrite) note(reason, oldPath string, old *jsondoc.Value, newPath string, updated *jsondoc.Value) {
	change := ConfigChange{Reason: reason}
	if old != nil {
		change.Removed = []string{oldPath + ": " + string(redacted(old).Compact())}
	}
	if updated != nil {
		change.Added = []string{newPath + ": " + string(redacted(updated).Compact())}
	}
	c.Changes = append(c.Changes, change)
}

func redacted(v *jsondoc.Value) *jsondoc.Value {
	v = v.Clone()
	if v.Is(jsondoc.String) {
		v.Text = configschema.Redact(v.Text)
	}
	for i, item := range v.Items {
		v.Items[i] = redacted(item)
	}
	for i, m := range v.Members {
		v.Members[i].Value = redacted(m.Value)
	}
	return v
}

// replace gives an object's key a new value, and keeps the key's spelling.
func (c *ConfigRewrite) replace(reason, path string, object *jsondoc.Value, key string, value *jsondoc.Value) {
	if i := object.Index(key); i >= 0 {
		key = object.Members[i].Key
	}
	c.note(reason, path+"."+key, object.Get(key), path+"."+key, value)
	object.Set(key, value)
}

func (c *ConfigRewrite) migrateRouter(path string, router *jsondoc.Value, types []configschema.Type) {
	name := router.Get("Type").Str()
	if name == "" {
		return
	}
	if router.Get("Parameters").Is(jsondoc.Null) {
		c.replace("stock Kubo cannot open a repo whose router has no Parameters", path, router, "Parameters", jsondoc.NewObject())
	}
	parameters := router.Get("Parameters")
	if parameters.Is(jsondoc.Object) {
		// Stock Kubo may have written its own spelling of the key beside the operator's.
		parameters = router.Section(router.Members[router.Index("Parameters")].Key)
	}
	for _, t := range types {
		old := containsFold(t.OldNames, name)
		if old {
			c.replace(fmt.Sprintf("%q is now %q", name, t.Name), path, router, "Type", jsondoc.NewString(t.Name))
			c.dropReframePath(name, path+".Parameters", parameters)
		}
		if old || strings.EqualFold(t.Name, name) {
			c.migrateFields(path+".Parameters", parameters, t.Fields)
			return
		}
	}
}

// dropReframePath removes the path at which Reframe was served, beside which /routing/v1 now is.
func (c *ConfigRewrite) dropReframePath(oldType, path string, parameters *jsondoc.Value) {
	base, found := strings.CutSuffix(strings.TrimRight(parameters.Get("Endpoint").Str(), "/"), "/reframe")
	if found && strings.EqualFold(oldType, "reframe") && !strings.HasSuffix(base, "/") {
		c.replace("/reframe was the path of the old protocol", path, parameters, "Endpoint", jsondoc.NewString(base))
	}
}

func (c *ConfigRewrite) migrateFields(path string, object *jsondoc.Value, fields []configschema.Field) {
	for _, field := range fields {
		for _, alias := range field.Aliases {
			c.rename(path, object, alias, field)
		}
		here, value := path+"."+field.Name, object.Get(field.Name)
		if value == nil || field.Secret {
			continue
		}
		for old, current := range field.OldValues {
			if strings.EqualFold(old, value.Str()) {
				c.replace(fmt.Sprintf("%q is now %q", old, current), path, object, field.Name, jsondoc.NewString(current))
			}
		}
		entryFields := configschema.ChildFields()
		switch {
		case field.Kind == configschema.Object:
			c.migrateFields(here, value, field.Fields)
			continue
		case field.Kind == configschema.List && field.Item != nil:
			entryFields = field.Item.Fields
		case field.Kind != configschema.Children:
			continue
		}
		for i, entry := range value.Items {
			c.migrateFields(fmt.Sprintf("%s[%d]", here, i), entry, entryFields)
		}
	}
}

// rename leaves two spellings that disagree to the operator; the checks name them.
func (c *ConfigRewrite) rename(path string, object *jsondoc.Value, alias string, field configschema.Field) {
	i := object.Index(alias)
	if i < 0 {
		return
	}
	old, current := object.Members[i], object.Get(field.Name)
	if !isBlank(old.Value) && !isBlank(current) && !current.Equal(old.Value) {
		return
	}
	if isBlank(old.Value) && current != nil {
		old.Value = current
	}
	shown := old.Value
	if field.Secret || shown.Is(jsondoc.Object) || shown.Is(jsondoc.Array) {
		shown = jsondoc.NewString("...")
	}
	c.note(fmt.Sprintf("%s is spelled %s", alias, field.Name), path+"."+old.Key, shown, path+"."+field.Name, shown)
	object.Members[i].Key = field.Name
	object.Set(field.Name, old.Value)
	object.Delete(alias)
}

func isBlank(v *jsondoc.Value) bool {
	return v.Is(jsondoc.Null) || v.Is(jsondoc.String) && v.Text == ""
}

func containsFold(names []string, name string) bool {
	return slices.ContainsFunc(names, func(other string) bool { return strings.EqualFold(other, name) })
}

package configschema

import (
	"encoding/json"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// schema has the keywords of JSON Schema draft 7 that JSONSchema uses.
type schema struct {
	Dialect     string `json:"$schema,omitempty"`
	Ref         string `json:"$ref,omitempty"`
	Title       string `json:"title,omitempty"`
	Description string `json:"description,omitempty"`

	Type     []string        `json:"type,omitempty"`
	Default  json.RawMessage `json:"default,omitempty"`
	Const    json.RawMessage `json:"const,omitempty"`
	Enum     []string        `json:"enum,omitempty"`
	Pattern  string          `json:"pattern,omitempty"`
	Minimum  json.Number     `json:"minimum,omitempty"`
	Maximum  json.Number     `json:"maximum,omitempty"`
	Items    *schema         `json:"items,omitempty"`
	MinItems int             `json:"minItems,omitempty"`
	MaxItems int             `json:"maxItems,omitempty"`

	Properties    map[string]*schema `json:"properties,omitempty"`
	Patterns      map[string]*schema `json:"patternProperties,omitempty"`
	Others        *schema            `json:"additionalProperties,omitempty"`
	Names         *schema            `json:"propertyNames,omitempty"`
	MaxProperties int                `json:"maxProperties,omitempty"`

	AllOf []*schema `json:"allOf,omitempty"`
	AnyOf []*schema `json:"anyOf,omitempty"`
	Not   *schema   `json:"not,omitempty"`
	If    *schema   `json:"if,omitempty"`
	Then  *schema   `json:"then,omitempty"`
	Else  *schema   `json:"else,omitempty"`

	ErrorMessage string             `json:"errorMessage,omitempty"` // shown by VS Code
	Definitions  map[string]*schema `json:"definitions,omitempty"`
}

const (
	definitions     = "#/definitions/"
	durationPattern = `^(|0|default|\+?(([0-9]+\.?[0-9]*|\.[0-9]+)(ns|us|µs|μs|ms|s|m|h))+)$`
	urlPattern      = `^([Hh][Tt][Tt][Pp][Ss]?://\S+)?$`
)

// JSONSchema describes a config, or its Routing section alone, for editors. It
// offers the usual spellings and, like Load, takes any letter case. It cannot
// express references, bounds on durations, or a Type's own checks.
func JSONSchema(types []Type) []byte {
	root := &schema{
		Dialect:     "http://json-schema.org/draft-07/schema#",
		Title:       "Routing section of a Kubo config, as Herald reads it",
		Type:        []string{"object"},
		If:          has(Field{Name: "Routing"}),
		Then:        &schema{Properties: map[string]*schema{"Routing": ref("section")}, Patterns: map[string]*schema{anyCase("Routing"): ref("section")}},
		Else:        ref("section"),
		Definitions: map[string]*schema{},
	}
	for name, fields := range map[string][]Field{"child": ChildFields(), "method": {routerNameField()}} {
		root.Definitions[name] = objectSchema(definitions+name, fields)
		root.Definitions[name].Type = []string{"object"}
	}
	root.Definitions["section"] = sectionSchema()
	root.Definitions["router"] = routerSchema(types)
	for _, t := range types {
		root.Definitions[parametersOf(t)] = objectSchema(definitions+parametersOf(t), t.Fields)
		root.Definitions[parametersOf(t)].Description = t.Doc
	}
	text, _ := json.MarshalIndent(root, "", "  ") // fieldSchema keeps malformed literals out
	return append(text, '\n')
}

func ref(name string) *schema { return &schema{Ref: definitions + name} }

func parametersOf(t Type) string { return "parameters-" + t.Name }

func sectionSchema() *schema {
	section := objectSchema(definitions+"section", sectionFields())
	section.Properties["$schema"] = &schema{Type: []string{"string"}}
	routers := section.Properties["Routers"]
	routers.Others, routers.MaxProperties = ref("router"), maxRouters

	methods, complete := section.Properties["Methods"], &schema{Type: []string{"object"}}
	methods.Properties, methods.Patterns = map[string]*schema{}, map[string]*schema{}
	for _, method := range Methods() {
		name := string(method)
		methods.Properties[name], methods.Patterns[anyCase(name)] = ref("method"), ref("method")
		complete.AllOf = append(complete.AllOf, has(Field{Name: name}))
	}
	section.If = hasType("custom")
	section.Then = &schema{
		AllOf:    []*schema{has(Field{Name: "Routers"}), has(Field{Name: "Methods"})},
		Patterns: map[string]*schema{anyCase("Methods"): complete},
	}
	return section
}

func routerSchema(types []Type) *schema {
	fields := routerFields()
	for _, t := range types {
		fields[0].Enum = append(fields[0].Enum, t.Name)
	}
	router := objectSchema(definitions+"router", fields)
	router.Type = []string{"object"}
	router.Properties["Parameters"] = &schema{Type: []string{"object"}}
	for _, t := range types {
		parameters := ref(parametersOf(t))
		then := &schema{Properties: map[string]*schema{"Parameters": parameters}, Patterns: map[string]*schema{anyCase("Parameters"): parameters}}
		if slices.ContainsFunc(t.Fields, isRequired) {
			then.AllOf = []*schema{has(Field{Name: "Parameters"})}
		}
		router.AllOf = append(router.AllOf, &schema{If: hasType(t.Name), Then: then})
	}
	return router
}

func isRequired(field Field) bool { return field.Required || field.Kind == Children }

// objectSchema takes the pointer at which it will stand, so that other spellings can refer to the usual one.
func objectSchema(pointer string, fields []Field) *schema {
	object := &schema{
		Type:       []string{"object", "null"},
		Properties: map[string]*schema{}, Patterns: map[string]*schema{},
		Others: &schema{Type: []string{"null"}, ErrorMessage: "Unknown key."},
	}
	for _, field := range fields {
		at := pointer + "/properties/" + field.Name
		object.Properties[field.Name] = fieldSchema(at, field)
		object.Patterns[spellings(field)] = &schema{Ref: at}
		if isRequired(field) {
			object.AllOf = append(object.AllOf, has(field))
		}
	}
	return object
}

func fieldSchema(pointer string, field Field) *schema {
	s := &schema{Type: []string{"string"}}
	literal := func(text string) json.RawMessage {
		if !json.Valid([]byte(text)) {
			return nil
		}
		return json.RawMessage(text)
	}
	if field.Default != "" {
		s.Default, _ = json.Marshal(field.Default)
	}
	switch field.Kind {
	case String, RouterName:
		if len(field.Enum) > 0 {
			s.AnyOf = []*schema{{Enum: field.Enum}, {Pattern: anyCase(append([]string{""}, field.Enum...)...)}}
			if !field.Required {
				s.AnyOf = append(s.AnyOf, &schema{Type: []string{"null"}})
			}
		}
	case URL:
		s.Pattern = urlPattern
	case Duration:
		s.Pattern = durationPattern
	case Bool:
		s.Type, s.Default = []string{"boolean"}, literal(field.Default)
	case Int:
		s.Type, s.Default = []string{"integer"}, literal(field.Default)
		bounds := s
		if field.ZeroIsUnset {
			bounds = &schema{}
			s.AnyOf = []*schema{bounds, {Const: literal("0")}}
		}
		bounds.Minimum, bounds.Maximum = json.Number(literal(field.Min)), json.Number(literal(field.Max))
	case Children:
		s.Type, s.Items, s.MinItems, s.MaxItems = []string{"array"}, ref("child"), 1, maxChildren
	case Object:
		s = objectSchema(pointer, field.Fields)
		s.Type = []string{"object"}
	case List:
		element := item(field)
		element.Required = true
		s.Type, s.Items, s.MaxItems = []string{"array"}, fieldSchema(pointer+"/items", element), maxEntries
		if field.Required {
			s.MinItems = 1
		}
	case Map:
		s.Type, s.Others = []string{"object"}, fieldSchema(pointer+"/additionalProperties", item(field))
	}
	if !isRequired(field) {
		s.Type = append(s.Type, "null")
	}
	s.Description = field.Doc
	if field.Kind == Duration {
		s.Description = strings.TrimSpace(field.Doc + " Takes " + wanted(field) + ".")
	}
	return s
}

// has is "required" for a key in any letter case.
func has(field Field) *schema {
	return &schema{
		AnyOf:        []*schema{{Type: []string{"null"}}, {Not: &schema{Names: &schema{Not: &schema{Pattern: spellings(field)}}}}},
		ErrorMessage: field.Name + " is missing.",
	}
}

func hasType(name string) *schema {
	return &schema{
		AllOf:    []*schema{has(Field{Name: "Type"})},
		Patterns: map[string]*schema{anyCase("Type"): {Type: []string{"string"}, Pattern: anyCase(name)}},
	}
}

func spellings(field Field) string { return anyCase(append([]string{field.Name}, field.Aliases...)...) }

// anyCase spells the cases out, since JSON Schema's patterns have no flags.
func anyCase(words ...string) string {
	patterns := map[string]bool{}
	for _, word := range words {
		var pattern strings.Builder
		for _, r := range word {
			if upper, lower := unicode.ToUpper(r), unicode.ToLower(r); upper != lower {
				pattern.WriteString("[" + string(upper) + string(lower) + "]")
			} else {
				pattern.WriteString(regexp.QuoteMeta(string(r)))
			}
		}
		patterns[pattern.String()] = true
	}
	return "^(" + strings.Join(slices.Sorted(maps.Keys(patterns)), "|") + ")$"
}

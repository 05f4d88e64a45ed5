// Package jsondoc holds JSON as people write it: keys keep their order and
// spelling, values their line, and numbers their digits.
package jsondoc

import (
	"bytes"
	"encoding/json"
	"slices"
	"strings"
)

// Kind is a JSON type.
type Kind int

// The JSON types.
const (
	Null Kind = iota
	Bool
	Number
	String
	Array
	Object
)

func (k Kind) String() string {
	return [...]string{"null", "true or false", "a number", "text", "a list", "an object"}[k]
}

// Value is a JSON value. A nil *Value reads as null.
type Value struct {
	Kind Kind
	Line int
	// Text is a string's content, or the literal of a number or boolean.
	Text    string
	Items   []*Value
	Members []Member
}

// Member is one key of an object.
type Member struct {
	Key   string
	Value *Value
}

// NewString returns a JSON string.
func NewString(text string) *Value { return &Value{Kind: String, Text: text} }

// NewBool returns true or false.
func NewBool(b bool) *Value {
	if b {
		return &Value{Kind: Bool, Text: "true"}
	}
	return &Value{Kind: Bool, Text: "false"}
}

// NewObject returns an object.
func NewObject(members ...Member) *Value { return &Value{Kind: Object, Members: members} }

// Is tells whether the value is of that kind.
func (v *Value) Is(kind Kind) bool { return v == nil && kind == Null || v != nil && v.Kind == kind }

// Str is the content of a string, and "" for anything else.
func (v *Value) Str() string {
	if !v.Is(String) {
		return ""
	}
	return v.Text
}

// Entries are the members of an object, and none for anything else.
func (v *Value) Entries() []Member {
	if v == nil {
		return nil
	}
	return v.Members
}

// Index finds a key as spelled, or else in any letter case. It is -1 if absent.
func (v *Value) Index(key string) int {
	if i := slices.IndexFunc(v.Entries(), func(m Member) bool { return m.Key == key }); i >= 0 {
		return i
	}
	return slices.IndexFunc(v.Entries(), func(m Member) bool { return strings.EqualFold(m.Key, key) })
}

// Get follows keys as Index finds them, and is nil where one is absent.
func (v *Value) Get(keys ...string) *Value {
	for _, key := range keys {
		i := v.Index(key)
		if i < 0 {
			return nil
		}
		v = v.Members[i].Value
	}
	return v
}

// Set gives an object's key a value, in place of the key in any letter case.
func (v *Value) Set(key string, value *Value) {
	at := slices.IndexFunc(v.Members, func(m Member) bool { return strings.EqualFold(m.Key, key) })
	if at < 0 {
		at = len(v.Members)
	}
	v.Delete(key)
	v.Members = slices.Insert(v.Members, at, Member{key, value})
}

// Delete removes a key in any letter case.
func (v *Value) Delete(key string) {
	if v != nil {
		v.Members = slices.DeleteFunc(v.Members, func(m Member) bool { return strings.EqualFold(m.Key, key) })
	}
}

// Section returns the object under a key, which it creates if need be. Objects
// under other spellings of the key are joined to it, as Go's decoder joins them.
func (v *Value) Section(key string) *Value {
	section := NewObject()
	for _, m := range v.Members {
		if strings.EqualFold(m.Key, key) {
			section.Members = append(section.Members, m.Value.Entries()...)
		}
	}
	v.Set(key, section)
	return section
}

// Clone returns a deep copy.
func (v *Value) Clone() *Value {
	if v == nil {
		return nil
	}
	clone := &Value{Kind: v.Kind, Line: v.Line, Text: v.Text}
	for _, item := range v.Items {
		clone.Items = append(clone.Items, item.Clone())
	}
	for _, m := range v.Members {
		clone.Members = append(clone.Members, Member{m.Key, m.Value.Clone()})
	}
	return clone
}

// Equal tells whether two values are written alike, white space aside.
func (v *Value) Equal(other *Value) bool { return bytes.Equal(v.Compact(), other.Compact()) }

// Compact is the value on one line.
func (v *Value) Compact() []byte {
	var out bytes.Buffer
	v.write(&out)
	return out.Bytes()
}

// Indented is the value laid out as Kubo lays out its config.
func (v *Value) Indented() []byte {
	var out bytes.Buffer
	_ = json.Indent(&out, v.Compact(), "", "  ") // Compact is valid JSON
	return append(out.Bytes(), '\n')
}

// MarshalJSON lets a Value stand inside other data.
func (v *Value) MarshalJSON() ([]byte, error) { return v.Compact(), nil }

func (v *Value) write(out *bytes.Buffer) {
	switch {
	case v.Is(Null):
		out.WriteString("null")
	case v.Is(String):
		writeString(out, v.Text)
	case v.Is(Array):
		out.WriteByte('[')
		for i, item := range v.Items {
			if i > 0 {
				out.WriteByte(',')
			}
			item.write(out)
		}
		out.WriteByte(']')
	case v.Is(Object):
		out.WriteByte('{')
		for i, m := range v.Members {
			if i > 0 {
				out.WriteByte(',')
			}
			writeString(out, m.Key)
			out.WriteByte(':')
			m.Value.write(out)
		}
		out.WriteByte('}')
	default:
		out.WriteString(v.Text)
	}
}

func writeString(out *bytes.Buffer, text string) {
	encoder := json.NewEncoder(out)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(text) // a string always encodes
	out.Truncate(out.Len() - 1)
}

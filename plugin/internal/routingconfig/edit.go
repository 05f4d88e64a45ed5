package routingconfig

import (
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/ipfs/kubo/config"

	"herald/configschema"
	"herald/internal/jsondoc"
)

// IsRoutingKey tells whether a key of `ipfs config` is Routing or inside it.
func IsRoutingKey(key string) bool {
	first, _, _ := strings.Cut(key, ".")
	return strings.EqualFold(first, routingKey)
}

// SetRouting sets a key for which IsRoutingKey holds; null removes it. A list's
// entries are named as in "Routers[0]" or "Routers.0", and the one after the last appends.
func (r *Repo) SetRouting(key string, value *jsondoc.Value) error {
	return r.edit(func(doc *jsondoc.Value) (*jsondoc.Value, error) { return r.with(doc, key, value) })
}

// SetRoutingText is SetRouting for a word typed without --json. It is stored as
// a number or boolean where the checks want one.
func (r *Repo) SetRoutingText(key, text string) error {
	return r.edit(func(doc *jsondoc.Value) (*jsondoc.Value, error) {
		value := jsondoc.NewString(text)
		typed, err := jsondoc.Strict([]byte(text))
		if err == nil && (typed.Is(jsondoc.Number) || typed.Is(jsondoc.Bool)) && r.mistyped(doc, key, typed) < r.mistyped(doc, key, value) {
			value = typed
		}
		return r.with(doc, key, value)
	})
}

// mistyped counts the values of the wrong JSON type that a config would have.
func (r *Repo) mistyped(doc *jsondoc.Value, key string, value *jsondoc.Value) (count int) {
	doc = doc.Clone()
	_ = set(doc, key, value) // with reports it
	_, problems := Check(doc.Compact(), r.Path(), "custom")
	for _, p := range problems.Only(configschema.Error) {
		if strings.HasPrefix(p.Cause, "must be ") {
			count++
		}
	}
	return count
}

func (r *Repo) with(doc *jsondoc.Value, key string, value *jsondoc.Value) (*jsondoc.Value, error) {
	fillParameters(doc)
	wasReadable := kuboDecodes(doc)
	stored := doc.Clone()
	if err := set(doc, key, value); err != nil {
		return nil, err
	}
	if err := restoreSecrets(doc, stored); err != nil {
		return nil, err
	}
	fillParameters(doc)
	if wasReadable && !kuboDecodes(doc) {
		return nil, unreadable(doc, r.Path())
	}
	return doc, nil
}

// ReplaceRouting makes the Routing section that of the incoming config, if it has one.
func (r *Repo) ReplaceRouting(in Incoming) error {
	if in.doc.Get(routingKey) == nil {
		return nil
	}
	return r.SetRouting(routingKey, in.doc.Clone().Section(routingKey))
}

var listIndex = regexp.MustCompile(`\[(\d+)\]`)

// split cuts a key at its dots, but not at those in the name of an existing router.
func split(doc *jsondoc.Value, key string) []string {
	parts := strings.Split(listIndex.ReplaceAllString(key, ".$1"), ".")
	if len(parts) < 3 || !strings.EqualFold(parts[1], routersKey) {
		return parts
	}
	for end := len(parts); end > 3; end-- {
		if name := strings.Join(parts[2:end], "."); doc.Get(routingKey, routersKey, name) != nil {
			return slices.Replace(parts, 2, end, name)
		}
	}
	return parts
}

func lookUp(doc *jsondoc.Value, key string) (*jsondoc.Value, error) {
	parts, at := split(doc, key), doc
	for i, part := range parts {
		if index, isEntry := entryOf(at, part); isEntry {
			at = at.Items[index]
		} else if at = at.Get(part); at == nil {
			return nil, fmt.Errorf("%s not found", strings.Join(parts[:i+1], "."))
		}
	}
	return at, nil
}

func entryOf(list *jsondoc.Value, part string) (int, bool) {
	index, err := strconv.Atoi(part)
	return index, err == nil && list.Is(jsondoc.Array) && index >= 0 && index < len(list.Items)
}

func set(doc *jsondoc.Value, key string, value *jsondoc.Value) error {
	parts := split(doc, key)
	if slices.Contains(parts, "") {
		return fmt.Errorf("%q has an empty part", key)
	}
	parts[0] = routingKey
	removing := value.Is(jsondoc.Null)
	if _, err := lookUp(doc, key); removing && err != nil {
		return nil
	}
	if len(parts) > 1 && !removing {
		field, known := reflect.TypeFor[config.Routing]().FieldByNameFunc(func(name string) bool { return strings.EqualFold(name, parts[1]) })
		if !known {
			return fmt.Errorf("failed to set config value: %s.%s not found", routingKey, parts[1])
		}
		parts[1] = field.Name
	}

	parent, last := doc, len(parts)-1
	for depth, part := range parts {
		path := strings.Join(parts[:depth], ".")
		switch {
		case parent.Is(jsondoc.Array):
			index, isEntry := entryOf(parent, part)
			appending := !removing && part == strconv.Itoa(len(parent.Items))
			switch {
			case depth == last && appending:
				parent.Items = append(parent.Items, value)
			case appending:
				entry := container(parts, depth)
				parent.Items = append(parent.Items, entry)
				parent = entry
			case !isEntry:
				return fmt.Errorf("%s is a list of %d, with no entry %q (the first is 0)", path, len(parent.Items), part)
			case depth < last:
				parent = parent.Items[index]
			case removing:
				parent.Items = slices.Delete(parent.Items, index, index+1)
			default:
				parent.Items[index] = value
			}
		case !parent.Is(jsondoc.Object):
			return fmt.Errorf("%s is %s, so has no key %q; set it as a whole, with --json", path, parent.Kind, part)
		case depth == last:
			put(parent, part, value, path == routingKey+"."+routersKey)
		default:
			parent = descend(parent, part, container(parts, depth), path == routingKey+"."+routersKey)
		}
	}
	return nil
}

// put keeps the spelling of an existing key. Only router names may differ in case alone.
func put(object *jsondoc.Value, key string, value *jsondoc.Value, isRouterName bool) {
	i, removing := object.Index(key), value.Is(jsondoc.Null)
	switch {
	case i < 0:
		object.Set(key, value)
	case isRouterName && removing:
		object.Members = slices.Delete(object.Members, i, i+1)
	case isRouterName:
		object.Members[i].Value = value
	case removing:
		object.Delete(key)
	default:
		object.Set(object.Members[i].Key, value)
	}
}

// container is what to create for an absent parts[depth]: a list if the next part
// is a number, unless that is a router's name.
func container(parts []string, depth int) *jsondoc.Value {
	holdsRouters := depth == 1 && parts[depth] == routersKey
	if _, err := strconv.Atoi(parts[depth+1]); err == nil && !holdsRouters {
		return &jsondoc.Value{Kind: jsondoc.Array}
	}
	return jsondoc.NewObject()
}

func descend(object *jsondoc.Value, key string, ifAbsent *jsondoc.Value, isRouterName bool) *jsondoc.Value {
	switch child := object.Get(key); {
	case child.Is(jsondoc.Null):
		put(object, key, ifAbsent, isRouterName)
		return ifAbsent
	case child.Is(jsondoc.Object) && !isRouterName:
		return object.Section(object.Members[object.Index(key)].Key)
	default:
		return child
	}
}

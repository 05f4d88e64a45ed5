package routingconfig

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/ipfs/kubo/config"

	"herald/configschema"
	"herald/internal/jsondoc"
)

const (
	routingKey = "Routing"
	routersKey = "Routers"
	methodsKey = "Methods"
)

func parse(text []byte) (*jsondoc.Value, error) {
	doc, err := jsondoc.Strict(text)
	if err == nil && !doc.Is(jsondoc.Object) {
		err = errors.New("it is not a JSON object")
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read the config: %w", err)
	}
	return doc, nil
}

func read(root string) (*jsondoc.Value, error) {
	text, err := ReadText(root)
	if err != nil {
		return nil, err
	}
	return parse(text)
}

// TripsKubo tells whether Kubo's decoder fails on the repo's Routing section.
func TripsKubo(root string) bool {
	doc, err := read(root)
	return err == nil && !kuboDecodes(doc)
}

func kuboDecodes(doc *jsondoc.Value) (ok bool) {
	defer func() { _ = recover() }() // as on "Parameters": null
	var section struct{ Routing config.Routing }
	return json.Unmarshal(doc.Compact(), &section) == nil
}

// decode is Kubo's view of a config, without Routers, Methods and whatever else
// in Routing it cannot decode.
func decode(doc *jsondoc.Value) (*config.Config, error) {
	rest := doc.Clone()
	section := rest.Section(routingKey)
	rest.Delete(routingKey)
	cfg := &config.Config{}
	if err := json.Unmarshal(rest.Compact(), cfg); err != nil {
		return nil, fmt.Errorf("failure to decode config: %w", err)
	}
	section.Delete(routersKey)
	section.Delete(methodsKey)
	for _, m := range section.Members {
		_ = json.Unmarshal(jsondoc.NewObject(m).Compact(), &cfg.Routing) // the checks report it
	}
	return cfg, nil
}

// fillParameters adds the empty Parameters without which stock Kubo cannot open the repo.
func fillParameters(doc *jsondoc.Value) {
	for _, router := range doc.Get(routingKey, routersKey).Entries() {
		if router.Value.Get("Type") != nil && router.Value.Get("Parameters").Is(jsondoc.Null) {
			router.Value.Set("Parameters", jsondoc.NewObject())
		}
	}
}

// unreadable explains why a config is not stored: stock Kubo, or this binary
// with the plugin off, could then not even run `ipfs config`.
func unreadable(doc *jsondoc.Value, root string) error {
	_, problems := Check(doc.Compact(), root, "custom")
	text := "nothing was changed, because Kubo could not read the config with that value:"
	for _, p := range problems.Only(configschema.Error) {
		p.Line = 0
		if IsRoutingKey(p.Path) && !strings.Contains(p.Cause, "missing") {
			text += "\n  " + p.String()
		}
	}
	return errors.New(text)
}

// Incoming is a whole config that is to become the repo's.
type Incoming struct{ doc *jsondoc.Value }

// NewIncoming refuses a text whose Routing section stock Kubo could not read.
// Secrets that the text hides are taken from the repo at root.
func NewIncoming(text []byte, root string) (Incoming, error) {
	doc, err := parse(text)
	if err != nil {
		return Incoming{}, err
	}
	fillParameters(doc)
	if !kuboDecodes(doc) {
		return Incoming{}, unreadable(doc, root)
	}
	stored, _ := read(root) // a new repo has none
	return Incoming{doc}, restoreSecrets(doc, stored)
}

// ForKubo is the config without the parts that Kubo would mangle.
func (in Incoming) ForKubo() []byte {
	doc := in.doc.Clone()
	section := doc.Section(routingKey)
	section.Delete(routersKey)
	section.Delete(methodsKey)
	return doc.Compact()
}

// AddRouters completes a repo that Kubo has just made from ForKubo.
func (in Incoming) AddRouters(root string) error {
	given := in.doc.Clone().Section(routingKey)
	if given.Get(routersKey) == nil && given.Get(methodsKey) == nil {
		return nil
	}
	doc, err := read(root)
	if err != nil {
		return err
	}
	for _, key := range []string{routersKey, methodsKey} {
		if value := given.Get(key); value != nil {
			doc.Section(routingKey).Set(key, value)
		}
	}
	return write(root, doc)
}

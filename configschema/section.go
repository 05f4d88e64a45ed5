package configschema

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/ipfs/kubo/config"
	"github.com/libp2p/go-libp2p/core/peer"

	"herald/internal/jsondoc"
)

const (
	routersPath = "Routing.Routers"
	methodsPath = "Routing.Methods"
	exampleName = `{"NAME": {"Type": ..., "Parameters": {...}}}`
)

// settingFields are the keys of the section other than Routers and Methods.
func settingFields() []Field {
	return []Field{
		{Name: "Type", Default: config.DefaultRoutingType, Doc: `How the node routes. Only "custom" uses Routers and Methods.`,
			Enum: []string{"auto", "autoclient", "dht", "dhtclient", "dhtserver", "none", "delegated", "custom", "default"}},
		{Name: "AcceleratedDHTClient", Kind: Bool, Doc: `Crawl the whole DHT. Not with "custom", where each dht router has this setting.`},
		{Name: "LoopbackAddressesOnLanDHT", Kind: Bool, Doc: "Allow loopback addresses on the LAN DHT."},
		{Name: "IgnoreProviders", Kind: List, Doc: "Peer IDs whose provider records are ignored.", Item: &Field{Validate: checkPeerID}},
		{Name: "DelegatedRouters", Kind: List, Doc: `URLs of HTTP routers for the built-in types, or "auto".`},
	}
}

func sectionFields() []Field {
	return append(settingFields(),
		Field{Name: "Routers", Kind: Object, Doc: "The routers, by name."},
		Field{Name: "Methods", Kind: Object, Doc: "The router of each method."})
}

func routerFields() []Field {
	return []Field{{Name: "Type", Required: true}, {Name: "Parameters", Kind: Object}}
}

func routerNameField() Field {
	return Field{Name: "RouterName", Aliases: []string{"Name"}, Kind: RouterName, Required: true, Doc: "A key of Routing.Routers."}
}

// ChildFields are the keys of each entry in a field of kind Children.
func ChildFields() []Field {
	return []Field{
		routerNameField(),
		{Name: "Timeout", Kind: Duration, ZeroIsUnset: true, Doc: "Limit on each call of this router."},
		{Name: "ExecuteAfter", Kind: Duration, ZeroIsUnset: true, Doc: "Delay before this router is called."},
		{Name: "IgnoreErrors", Aliases: []string{"IgnoreError"}, Kind: Bool, Doc: "A failure of this router does not fail the group."},
	}
}

func checkPeerID(text string) error {
	if _, err := peer.Decode(text); err != nil {
		return errors.New("not a peer ID")
	}
	return nil
}

// checkDelegated only warns, since Kubo starts with any text there.
func (l *loader) checkDelegated(settings Params) {
	for i, text := range settings.Strings("DelegatedRouters") {
		if err := checkURL(text); err != nil && text != config.AutoPlaceholder {
			l.warn(fmt.Sprintf("%s[%d]", settings.Path("DelegatedRouters"), i), err.Error(), "no look-up can use it")
		}
	}
}

func (l *loader) section(section *jsondoc.Value) *Plan {
	if !section.Is(jsondoc.Null) && !l.expect("Routing", section, jsondoc.Object, Field{}) {
		return nil
	}
	gathered := l.gather("Routing", section, sectionFields())
	found := gathered.known
	settings := l.read("Routing", found, settingFields())
	plan := &Plan{Type: l.routingType(settings), Node: l.node}
	l.keepSettings(plan.Type, settings)
	l.checkDelegated(settings)

	// Stock starts in spite of a stray key, which does no harm under a built-in type.
	l.dormant = l.whole && !plan.Custom()
	for _, m := range gathered.unknown {
		l.unknownKey("Routing", m.Key, sectionFields())
	}
	l.dormant = false

	routers, methods := found["Routers"].value, found["Methods"].value
	switch {
	case plan.Custom():
		l.checkCustomSettings(settings)
		plan.Methods = l.graph(routers, methods)
		plan.Routers = reachedFrom(plan.Methods)
		l.checkPublishers(plan.Routers)
	case isEmpty(routers) && isEmpty(methods):
	case l.refused[settings.Path("Type")]:
		l.graph(routers, methods)
	default:
		l.warn(settings.Path("Type"), fmt.Sprintf("is %q, not \"custom\", so Routers and Methods are ignored", plan.Type),
			"run `ipfs config Routing.Type custom` to use them")
		l.dormant = true
		l.graph(routers, methods)
	}
	return plan
}

func isEmpty(v *jsondoc.Value) bool {
	return v.Is(jsondoc.Null) || v.Is(jsondoc.Object) && len(v.Members) == 0
}

func (l *loader) routingType(settings Params) string {
	for _, name := range []string{strings.ToLower(l.options.RoutingType), settings.String("Type")} {
		if name != "" && name != "default" {
			return name
		}
	}
	return config.DefaultRoutingType
}

func (l *loader) keepSettings(routingType string, settings Params) {
	flag := func(name string) config.Flag {
		switch {
		case !settings.IsSet(name):
			return config.Default
		case settings.Bool(name):
			return config.True
		}
		return config.False
	}
	l.node.Config.Routing = config.Routing{
		Type:                      config.NewOptionalString(routingType),
		AcceleratedDHTClient:      flag("AcceleratedDHTClient"),
		LoopbackAddressesOnLanDHT: flag("LoopbackAddressesOnLanDHT"),
		IgnoreProviders:           settings.Strings("IgnoreProviders"),
		DelegatedRouters:          settings.Strings("DelegatedRouters"),
	}
}

func (l *loader) checkCustomSettings(settings Params) {
	if settings.Bool("AcceleratedDHTClient") {
		l.fail(settings.Path("AcceleratedDHTClient"), `cannot be true when the routing type is "custom"`,
			"remove it, and set AcceleratedDHTClient in the Parameters of a dht router")
	}
	if slices.ContainsFunc(settings.Strings("DelegatedRouters"), func(url string) bool { return url != config.AutoPlaceholder }) {
		l.warn(settings.Path("DelegatedRouters"), `is ignored when the routing type is "custom"`, "declare each URL as a router of type http")
	}
}

// readRouters tells whether the names of the routers are known.
func (l *loader) readRouters(routers *jsondoc.Value) bool {
	switch {
	case isEmpty(routers):
		l.fail(routersPath, "no router is declared", "list routers by name: "+exampleName)
		return false
	case !routers.Is(jsondoc.Object):
		l.fail(routersPath, fmt.Sprintf("is %s, but routers are listed by name", routers.Kind), "write "+exampleName)
		return false
	case routers.Get("Type").Is(jsondoc.String) && !slices.ContainsFunc(routers.Members, isNamedRouter):
		l.fail(routersPath, "holds a router with no name, but routers are listed by name", "write "+exampleName)
		return false
	case len(routers.Members) > maxRouters:
		l.fail(routersPath, fmt.Sprintf("has %d routers, above the limit of %d", len(routers.Members), maxRouters), "remove some")
		return false
	}

	// All names first, since a router may name one that comes later.
	l.byName = map[string]*Router{}
	var bodies []*jsondoc.Value
	for _, m := range routers.Members {
		r := &Router{Name: m.Key, path: join(routersPath, m.Key)}
		l.lines[r.path] = m.Value.Line
		if l.byName[r.Name] != nil {
			l.fail(r.path, "is declared twice", "rename or remove one")
			continue
		}
		if r.Name == "" || len(r.Name) > maxNameBytes || strings.ContainsFunc(r.Name, unicode.IsControl) {
			l.fail(r.path, "is not a valid name", fmt.Sprintf("use 1 to %d bytes, with no control character", maxNameBytes))
		}
		l.byName[r.Name] = r
		l.routers, bodies = append(l.routers, r), append(bodies, m.Value)
	}
	for i, r := range l.routers {
		l.readRouter(r, bodies[i])
	}
	return true
}

func isNamedRouter(m jsondoc.Member) bool { return m.Value.Get("Type") != nil }

func (l *loader) readRouter(r *Router, body *jsondoc.Value) {
	if !body.Is(jsondoc.Object) {
		l.fail(r.path, fmt.Sprintf("is %s, but routers are objects, listed by name", body.Kind), "write "+exampleName)
		return
	}
	found := l.gather(r.path, body, routerFields())
	r.spec = l.routerType(r.path, found.known["Type"])
	for _, m := range found.unknown {
		if r.spec != nil && fieldIndex(r.spec.Fields, m.Key) >= 0 {
			l.fail(join(r.path, m.Key), "unknown key here", "move it into Parameters")
			r.invalid = true
		} else {
			l.unknownKey(r.path, m.Key, routerFields())
		}
	}

	parameters, path := found.known["Parameters"].value, found.known["Parameters"].pathOr(r.path+".Parameters")
	if parameters != nil && parameters.Is(jsondoc.Null) {
		l.fail(path, "is null", "give an object, {} if there are no parameters")
	}
	if r.spec == nil {
		return
	}
	r.Type = r.spec.Name
	l.current = r
	if !parameters.Is(jsondoc.Null) && !l.expect(path, parameters, jsondoc.Object, Field{Secret: true}) {
		r.spec = nil
	} else {
		r.Params = l.object(path, parameters, r.spec.Fields)
	}
	l.current = nil
}

// routerType takes an old name as today's, so that the parameters get checked too.
func (l *loader) routerType(routerPath string, given entry) *Type {
	var names []string
	path, name := given.pathOr(routerPath+".Type"), given.value.Str()
	for i := range l.options.Types {
		spec := &l.options.Types[i]
		if strings.EqualFold(spec.Name, name) {
			return spec
		}
		if indexFold(spec.OldNames, name) >= 0 {
			l.fail(path, fmt.Sprintf("%q is now %q", name, spec.Name), migrateMend)
			return spec
		}
		names = append(names, spec.Name)
	}
	slices.Sort(names)
	switch {
	case isUnset(given.value, Field{}):
		l.fail(path, "is missing", "the types are "+strings.Join(names, ", "))
	case l.expect(path, given.value, jsondoc.String, Field{}):
		l.fail(path, "unknown router type "+quote(name), l.suggest(name, "types", names))
	}
	return nil
}

func (l *loader) readMethods(methods *jsondoc.Value) map[Method]*Router {
	if !methods.Is(jsondoc.Null) && !l.expect(methodsPath, methods, jsondoc.Object, Field{}) {
		return nil
	}
	var fields []Field
	for _, method := range Methods() {
		fields = append(fields, Field{Name: string(method), Kind: Object})
	}
	found := l.gather(methodsPath, methods, fields)
	if isEmpty(methods) {
		l.fail(methodsPath, "every method is missing", fmt.Sprintf(`give each of %s a router, as in "provide": {"RouterName": "NAME"}`, listMethods(Methods())))
		return nil
	}
	for _, m := range found.unknown {
		l.fail(join(methodsPath, m.Key), fmt.Sprintf(kuboUnknownMethod, m.Key), l.suggest(m.Key, "methods", fieldNames(fields)))
	}
	roots := map[Method]*Router{}
	for _, method := range Methods() {
		given := found.known[string(method)]
		if r := l.readMethod(given.pathOr(methodsPath+"."+string(method)), method, given.value); r != nil {
			roots[method] = r
		}
	}
	return roots
}

// These two problems are in Kubo's words, which scripts look for.
const (
	kuboMissingMethod = "method name %q is missing from Routing.Methods config param"
	kuboUnknownMethod = "method name %q is not a supported method on Routing.Methods config param"
)

func (l *loader) readMethod(path string, method Method, body *jsondoc.Value) *Router {
	isGroup := func(m jsondoc.Member) bool {
		return m.Value.Is(jsondoc.Array) || m.Value.Is(jsondoc.Object) || strings.EqualFold(m.Key, "Type")
	}
	switch {
	case body.Is(jsondoc.Null):
		l.fail(path, fmt.Sprintf(kuboMissingMethod, method), fmt.Sprintf(`add %q: {"RouterName": "NAME"}; a router of type none switches a method off`, method))
	case body.Is(jsondoc.Array), slices.ContainsFunc(body.Members, isGroup):
		l.fail(path, "a method takes one RouterName", `to use several routers, declare a group under Routing.Routers, `+
			`"GROUP": {"Type": "sequential" or "parallel", "Parameters": {"Routers": [{"RouterName": ...}, ...]}}, and write {"RouterName": "GROUP"} here`)
	case body.Is(jsondoc.String):
		l.fail(path, "must be an object, not text", fmt.Sprintf(`write {"RouterName": %s}`, quote(body.Text)))
	case l.expect(path, body, jsondoc.Object, Field{}):
		return l.object(path, body, []Field{routerNameField()}).Router("RouterName")
	}
	return nil
}

// resolve prefers the name as spelled, and else takes the only one in another letter case.
func (l *loader) resolve(path, name string) *Router {
	if r := l.byName[name]; r != nil || l.byName == nil || l.full() && l.errors > 0 {
		return r
	}
	var names []string
	var alike []*Router
	for _, r := range l.routers {
		names = append(names, r.Name)
		if strings.EqualFold(r.Name, name) {
			alike = append(alike, r)
		}
	}
	if len(alike) == 1 {
		return alike[0]
	}
	l.fail(path, fmt.Sprintf("no router is named %s", quote(name)), l.suggest(name, "routers", names))
	return nil
}

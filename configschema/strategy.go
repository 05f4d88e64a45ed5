package configschema

import (
	"slices"

	"github.com/ipfs/kubo/config"
)

const strategyName = "Strategy"

// StrategyField is the parameter "Strategy", for the Fields of a type that takes
// announcements. The type need not read it: the provider gives the router only the
// keys that it selects.
func StrategyField() Field {
	return Field{
		Name: strategyName, Kind: String, isStrategy: true,
		Validate: func(text string) error { _, err := config.ParseProvideStrategy(text); return err },
		Doc:      "Which keys this router gets. It takes the values of Provide.Strategy, which is its default.",
	}
}

// Strategy is the value of the router's StrategyField, or "" if that is unset or
// its type has none.
func (r *Router) Strategy() string {
	if !slices.ContainsFunc(r.Params.fields, func(f Field) bool { return f.isStrategy }) {
		return ""
	}
	return r.Params.String(strategyName)
}

// checkStrategy reports a Strategy that the node would not honour.
func (l *loader) checkStrategy(r *Router, reached bool) {
	if r.Strategy() == "" || !reached {
		return
	}
	path, provide := r.Params.Path(strategyName), l.node.Config.Provide
	switch _, provides := r.Use(Provide); {
	case !provides:
		l.warn(path, "it has no effect, since the provide method does not reach this router", "remove it, or name the router under Routing.Methods.provide")
	case !provide.Enabled.WithDefault(config.DefaultProvideEnabled):
		l.warn(path, "it has no effect while Provide.Enabled is false", "set Provide.Enabled to true")
	case !provide.DHT.SweepEnabled.WithDefault(config.DefaultProvideDHTSweepEnabled):
		l.fail(path, "the legacy provider sends the same keys to every router", "set Provide.DHT.SweepEnabled to true, or use Provide.Strategy")
	}
}

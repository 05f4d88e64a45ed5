package builtin

import (
	"context"

	"herald/configschema"
	"herald/routers"
	"herald/routers/internal/cache"
	"herald/routers/internal/group"
)

var recordWait = configschema.Field{
	Name: "RecordWait", Kind: configschema.Duration, Default: "3s", Max: "10m",
	Doc: "How long the other routers may look for a newer IPNS record once one has finished with a record.",
}

func groupFields(more ...configschema.Field) []configschema.Field {
	return append([]configschema.Field{
		{Name: "Routers", Kind: configschema.Children, Doc: "The routers of the group."},
		{Name: "Timeout", Kind: configschema.Duration, ZeroIsUnset: true, Doc: "Bounds a whole call of the group."},
	}, more...)
}

func groupConfig(spec routers.Spec) group.Config {
	config := group.Config{Timeout: spec.Params.Duration("Timeout")}
	for i, child := range spec.Children {
		config.Members = append(config.Members, group.Member{
			Name: child.Router.Name, Router: spec.Built[i], Serves: child.Router.Serves,
			Timeout: child.Timeout, ExecuteAfter: child.ExecuteAfter, IgnoreErrors: child.IgnoreErrors,
		})
	}
	return config
}

func parallel() routers.Type {
	return allOf("parallel", "Asks its routers at the same time.", group.Parallel)
}

func sequential() routers.Type {
	return allOf("sequential", "Asks its routers one after another.", group.Sequential)
}

func allOf(name, doc string, build func(group.Config) *group.All) routers.Type {
	return routers.Type{
		Schema: configschema.Type{Name: name, Doc: doc, Fields: groupFields(recordWait)},
		Build: func(_ context.Context, _ routers.Env, spec routers.Spec) (routers.Router, error) {
			config := groupConfig(spec)
			config.RecordWait = spec.Params.Duration("RecordWait")
			return build(config), nil
		},
	}
}

func fallback() routers.Type {
	return routers.Type{
		Schema: configschema.Type{
			Name: "fallback",
			Doc:  "Takes the answer of the first router that has one, and skips routers that keep failing.",
			Fields: groupFields(
				configschema.Field{
					Name: "SkipAfterFailures", Kind: configschema.Int, Default: "3", Min: "1", Max: "1000",
					Doc: "Failures in a row after which a router is skipped.",
				},
				configschema.Field{
					Name: "ProbeInterval", Kind: configschema.Duration, Default: "30s", Min: "100ms", Max: "24h",
					Doc: "How often a skipped router gets a call, to see whether it works again.",
				},
			),
		},
		Build: func(_ context.Context, _ routers.Env, spec routers.Spec) (routers.Router, error) {
			return group.NewFallback(groupConfig(spec), spec.Params.Int("SkipAfterFailures"), spec.Params.Duration("ProbeInterval")), nil
		},
	}
}

func cached() routers.Type {
	return routers.Type{
		Schema: configschema.Type{
			Name: "cache",
			Doc:  "Remembers the answers of another router.",
			Fields: []configschema.Field{
				{Name: "RouterName", Kind: configschema.RouterName, Required: true, Doc: "The router whose answers are kept."},
				{Name: "MaxEntries", Kind: configschema.Int, Default: "4096", Min: "1", Max: "10000000", Doc: "Answers kept; the least recently used goes first."},
				{Name: "TTL", Kind: configschema.Duration, Default: "5m", Max: "48h", Doc: "How long an answer is kept."},
				{Name: "NegativeTTL", Kind: configschema.Duration, Default: "15s", Max: "48h", Doc: "How long the lack of an answer is kept."},
			},
		},
		Build: func(_ context.Context, _ routers.Env, spec routers.Spec) (routers.Router, error) {
			return cache.New(spec.Built[0], cache.Config{
				MaxEntries: spec.Params.Int("MaxEntries"), TTL: spec.Params.Duration("TTL"), NegativeTTL: spec.Params.Duration("NegativeTTL"),
			})
		},
	}
}

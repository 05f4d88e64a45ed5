package configschema_test

import (
	"bytes"
	"flag"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"github.com/stretchr/testify/require"

	"herald/configschema"
	"herald/routers/builtin"
)

const schemaFile = "../docs/routing.schema.json"

var update = flag.Bool("update", false, "rewrite "+schemaFile)

func sample(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile("testdata/" + name + ".json")
	require.NoError(t, err)
	return string(text)
}

func check(text string) (*configschema.Plan, configschema.Problems) {
	return configschema.Load([]byte(text), configschema.Options{Types: builtin.Registry().Schemas()})
}

func TestSamples(t *testing.T) {
	for name, want := range map[string][]string{
		"dht-and-sidecar": nil, "office-lan": nil, "trackers-only": nil,
		"documented-spellings":     {`^warning.*Name is spelled RouterName`, `^warning.*IgnoreError is spelled IgnoreErrors`},
		"old-reframe":              {`^error.*"dhtclient" is now "client"`, `^error.*"reframe" is now "http"`},
		"group-inside-method":      {`^error.*takes one RouterName.*declare a group`, `^warning.*kad.*PublicIPNetwork.*LAN`},
		"numeric-timeout":          {`^error.*20 nanoseconds.*"20s"`},
		"nameless-router":          {`^error: Routing.Methods.*missing`, `^error.*listed by name`},
		"two-servers-one-protocol": {`^error.*/ipfs/lan/kad/1.0.0.*streams`},
		"excerpt-with-comment":     {`^error: line 7.*comment`, `^error: Routing.Methods.find-peers.*missing`, `^warning.*100ms`},
		"excerpt-dual-dht":         {`^warning.*IgnoreErrors`},
	} {
		_, problems := check(sample(t, name))
		require.Len(t, problems, len(want), name)
		for i, pattern := range want {
			require.Regexp(t, pattern, problems[i].String())
		}
	}
}

func TestTheCommentedExcerptCanBeMended(t *testing.T) {
	plan, problems := check(strings.NewReplacer("// the sidecar", "", `"Methods": {`, `"Methods": {"find-peers": {"RouterName": "search"},`).
		Replace(sample(t, "excerpt-with-comment")))
	require.NoError(t, problems.Err())
	require.Equal(t, "search", plan.Methods[configschema.FindPeers].Name)
}

func TestDocumentedSpellingsMeanWhatTheySay(t *testing.T) {
	plan, _ := check(sample(t, "documented-spellings"))
	children := plan.Methods[configschema.Provide].Children
	require.True(t, children[0].IgnoreErrors)
	require.Equal(t, "server", children[0].Router.Params.String("Mode"))
	require.Equal(t, "http", children[1].Router.Type)
}

func TestExamplesInTheManualAreValid(t *testing.T) {
	page, err := os.ReadFile("../docs/custom-routing.md")
	require.NoError(t, err)
	examples := regexp.MustCompile("(?s)```json\n(.*?)```").FindAllSubmatch(page, -1)
	require.NotEmpty(t, examples)
	for _, example := range examples {
		_, problems := check(string(example[1]))
		require.Empty(t, problems)
	}
}

func TestSchemaFileIsCurrent(t *testing.T) {
	current := configschema.JSONSchema(builtin.Registry().Schemas())
	if *update {
		require.NoError(t, os.WriteFile(schemaFile, current, 0o644))
	}
	stored, err := os.ReadFile(schemaFile)
	require.NoError(t, err)
	require.True(t, bytes.Equal(current, stored), "run: go test ./configschema -run SchemaFile -update")
}

func TestSchemaAgreesWithTheChecks(t *testing.T) {
	document, err := jsonschema.UnmarshalJSON(bytes.NewReader(configschema.JSONSchema(builtin.Registry().Schemas())))
	require.NoError(t, err)
	compiler := jsonschema.NewCompiler()
	require.NoError(t, compiler.AddResource("routing.schema.json", document))
	schema, err := compiler.Compile("routing.schema.json")
	require.NoError(t, err)

	changed := func(old, updated string) string {
		text := sample(t, "dht-and-sidecar")
		require.Contains(t, text, old)
		return strings.Replace(text, old, updated, 1)
	}
	for valid, texts := range map[bool][]string{
		true: {
			sample(t, "dht-and-sidecar"), sample(t, "office-lan"), sample(t, "trackers-only"), sample(t, "documented-spellings"),
			"{" + sample(t, "excerpt-dual-dht") + "}", `{"$schema": "routing.schema.json", "Type": "DHT"}`,
			`{"Bootstrap": [], "Routing": {"DelegatedRouters": null}}`, changed("5000", "0"), changed(`"20m"`, `"0s"`), changed(`"auto"`, "null"),
		},
		false: {
			sample(t, "old-reframe"), sample(t, "group-inside-method"), sample(t, "numeric-timeout"), sample(t, "nameless-router"),
			changed("5000", "-1"), changed("5000", `"5000"`), changed(`"20m"`, `"20 m"`), changed("http://", "ftp://"),
			changed(`"Endpoint"`, `"URL"`), changed(`"Mode"`, `"Mood"`), changed(`"Mode": "auto"`, `"mode": "fast"`), changed(`"find-peers"`, `"peers"`),
			`{"Routing": {"Type": "custom"}}`, `{"Typo": "dht"}`,
		},
	} {
		for _, text := range texts {
			instance, err := jsonschema.UnmarshalJSON(strings.NewReader(text))
			require.NoError(t, err)
			plan, _ := check(text)
			require.Equal(t, valid, plan != nil, text)
			err = schema.Validate(instance)
			require.Equal(t, valid, err == nil, "%s\n%v", text, err)
		}
	}
}

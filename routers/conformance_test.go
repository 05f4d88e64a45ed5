package routers_test

import (
	"fmt"
	"net/http/httptest"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/test"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"herald/configschema"
	"herald/internal/testkit/testrouter"
	"herald/routers"
	"herald/routers/builtin"
	"herald/routers/routertest"
)

// The dht and ipni types run the suite in their own packages.
func TestConformance(t *testing.T) {
	env, key := routertest.NewEnv(t), keyOf("content")
	ids := []peer.ID{test.RandPeerIDFatal(t), test.RandPeerIDFatal(t), test.RandPeerIDFatal(t)}
	serve := func(ids ...peer.ID) string {
		router := testrouter.New("")
		server := httptest.NewServer(router)
		t.Cleanup(server.Close)
		for _, id := range ids {
			router.Add(key, dialable(id))
		}
		return fmt.Sprintf(`{"Type": "http", "Parameters": {"Endpoint": %q}}`, server.URL)
	}
	servers := fmt.Sprintf(`, "all": %s, "some": %s, "rest": %s, "empty": %s`, serve(ids...), serve(ids[:2]...), serve(ids[1:]...), serve())
	static := fmt.Sprintf(`, "off": {"Type": "none"}, "fixed": {"Type": "static", "Parameters": {
		"Providers": [{"ID": %[2]q, "CIDs": [%[1]q]}, {"ID": %[3]q, "CIDs": [%[1]q]}, {"ID": %[4]q, "CIDs": [%[1]q, %[1]q]}],
		"Peers": [{"ID": %[2]q, "Addrs": ["/ip4/127.0.0.1/tcp/1"]}]}}`, key, ids[0], ids[1], ids[2])

	for kind, entries := range map[string]string{
		"http":       `"top": ` + serve(ids...),
		"parallel":   group("top", "parallel", "", "some", "rest") + servers,
		"sequential": group("top", "sequential", "", "some", "rest") + servers,
		"fallback":   group("top", "fallback", "", "empty", "all") + servers,
		"cache":      `"top": {"Type": "cache", "Parameters": {"RouterName": "all"}}` + servers,
		"static":     group("top", "sequential", "", "fixed", "off") + static,
		"none":       `"top": {"Type": "none"}`,
	} {
		subject := routertest.Subject{
			Methods: configschema.Methods(), Key: key, Providers: ids, Peer: ids[0], Abstains: kind == "none" || kind == "static",
			Open: func(t *testing.T) routers.Router {
				tree, err := tryBuild(t, env, entries, nil)
				require.NoError(t, err)
				return tree
			},
		}
		if kind == "none" {
			subject.Providers, subject.Peer = nil, ""
		}
		t.Run(kind, func(t *testing.T) { routertest.Run(t, subject) })
	}
}

func TestTypesRefuseBadParameters(t *testing.T) {
	id, other := test.RandPeerIDFatal(t).String(), test.RandPeerIDFatal(t).String()
	const http = `"Type": "http", "Parameters": {"Endpoint": "http://127.0.0.1:1`
	for entry, cause := range map[string]string{
		http + `/routing/v1/providers"}`:                                 "must end at /routing/v1",
		http + `", "Headers": {"X-Key": "s3cret\n"}}`:                    "control character",
		http + `", "Headers": {"X-Key: s3cret": ""}}`:                    "not a header name",
		http + `", "Headers": {"accept": "s3cret"}}`:                     "protocol sets this header",
		http + `", "Headers": {"a": "b"}, "HeadersFromEnv": {"A": "B"}}`: "set twice",
		http + `", "HeadersFromEnv": {"A": "Bearer s3cret"}}`:            "not the name of an environment variable",
		`"Type": "static"`: "needs Providers or Peers",
		`"Type": "static", "Parameters": {"Providers": [{"ID": "nobody"}]}`:                                                      "not a peer ID",
		`"Type": "static", "Parameters": {"Providers": [{"ID": "` + id + `", "CIDs": ["x"]}]}`:                                   "not a CID",
		`"Type": "static", "Parameters": {"Peers": [{"ID": "` + id + `", "Addrs": ["host:1"]}]}`:                                 "not a multiaddr",
		`"Type": "static", "Parameters": {"Peers": [{"ID": "` + id + `", "Addrs": ["/ip4/127.0.0.1/tcp/1/p2p/` + other + `"]}]}`: "not an address of",
	} {
		_, problems := configschema.Load([]byte(`{"Type": "custom", "Routers": {"r": {`+entry+`}}}`), configschema.Options{Types: builtin.Registry().Schemas()})
		assert.ErrorContains(t, problems.Err(), cause)
		assert.NotContains(t, problems.Err().Error(), "s3cret")
	}
}

var jsonBlock = regexp.MustCompile("(?s)```json\n(.*?)```")

// loadExamples checks each Routing example of a page, and returns the types in use.
func loadExamples(t *testing.T, page string) (examples int, types []string) {
	for _, block := range jsonBlock.FindAllStringSubmatch(page, -1) {
		if !strings.Contains(block[1], `"Routing"`) && !strings.Contains(block[1], `"Methods"`) {
			continue
		}
		plan, problems := configschema.Load([]byte(block[1]), configschema.Options{Types: builtin.Registry().Schemas()})
		require.Empty(t, problems, block[1])
		examples++
		for _, router := range plan.Routers {
			types = append(types, router.Type)
		}
	}
	return examples, types
}

func TestEachTypeHasItsPage(t *testing.T) {
	for _, schema := range builtin.Registry().Schemas() {
		t.Run(schema.Name, func(t *testing.T) {
			page, err := os.ReadFile("../docs/routers/" + schema.Name + ".md")
			require.NoError(t, err)
			assert.Regexp(t, `(?s)\n## Parameters\n.*\n## Look-ups\n.*\n## Providing\n.*\n## Examples?\n`, string(page))
			for _, field := range schema.Fields {
				assert.True(t, strings.Contains(string(page), "`"+field.Name), "%s is not described", field.Name)
			}
			_, types := loadExamples(t, string(page))
			assert.Contains(t, types, schema.Name)
		})
	}
}

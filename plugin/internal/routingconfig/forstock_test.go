package routingconfig

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"herald/configschema"
)

func TestCheckForStock(t *testing.T) {
	custom := func(routers string) string {
		var methods []string
		for _, method := range configschema.Methods() {
			methods = append(methods, fmt.Sprintf(`%q:{"RouterName":"r"}`, method))
		}
		return `"Routing":{"Type":"custom","Methods":{` + strings.Join(methods, ",") + `},"Routers":{` + routers + `}}`
	}
	const (
		web    = `{"Type":"http","Parameters":{"Endpoint":"http://127.0.0.1:1"}}`
		legacy = `"Provide":{"DHT":{"SweepEnabled":false}},`
	)
	dht := func(params string) string { return custom(`"r":{"Type":"dht","Parameters":{` + params + `}}`) }
	group := func(kind, params string) string {
		return custom(`"w":` + web + `,"r":{"Type":"` + kind + `","Parameters":{` + params + `}}`)
	}
	for text, want := range map[string]string{
		`"Routing":{"Type":"dht"}`: "",
		custom(`"r":` + web):       "",
		custom(`"r":` + web + `,"unused":{"Type":"cache","Parameters":{}}`):                    "",
		legacy + dht(`"Mode":"server","ProtocolPrefix":"/ipfs"`):                               "",
		group("parallel", `"Timeout":"0s","Routers":[{"RouterName":"w","ExecuteAfter":"1s"}]`): "",

		group("cache", `"RouterName":"w"`):                  `error: Routing.Routers.r.Type .*"cache"`,
		group("parallel", `"Routers":[{"Name":"w"}]`):       `error: .*Routers\[0\].*no router named ""`,
		group("parallel", `"Routers":[{"RouterName":"r"}]`): "error: .*cycle",
		custom(`"r":{"Type":"http"}`):                       "error: Routing .*cannot decode",
		legacy + dht(``):                                    "error: .*Mode",
		`"Routing":{"Type":"DHT"}`:                          "error: Routing.Type",
		`"Provide":{"DHT":{"MaxWorkers":2}}`:                "error: Provide.DHT.MaxWorkers",
		`"Ipns":{"RepublishPeriod":"1s"}`:                   "error: Ipns.RepublishPeriod",

		dht(`"Mode":"server"`): "warning: .*announces nothing",
		legacy + dht(`"Mode":"server","ProtocolPrefix":"/acme"`):                  "warning: .*ProtocolPrefix.*another network",
		legacy + dht(`"AcceleratedDHTClient":true`):                               "warning: .*public DHT",
		group("parallel", `"Timeout":"1s","Routers":[{"RouterName":"w"}]`):        "warning: .*Parameters.Timeout.*ignores",
		group("sequential", `"Routers":[{"RouterName":"w","ExecuteAfter":"1s"}]`): "warning: .*ExecuteAfter.*ignores",
		group("parallel", `"Routers":[{"RouterName":"w","IgnoreError":true}]`):    "warning: .*IgnoreError .*ignores",
		`"Provide":{"Strategy":"roots+mfs"}`:                                      "warning: Provide.Strategy",
		`"Plugins":{"Plugins":{"herald":{"Config":{"MaxDialsPerSecond":1}}}}`:     "warning: .*MaxDialsPerSecond.*ignores",
	} {
		problems := CheckForStock([]byte("{"+text+"}"), t.TempDir())
		if want == "" {
			require.Empty(t, problems, text)
			continue
		}
		require.Len(t, problems, 1, text)
		require.Regexp(t, want, problems[0].String())
	}
}

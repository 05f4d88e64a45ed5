package builtin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/url"
	"os"
	"regexp"
	"runtime"
	"slices"
	"strings"

	"github.com/ipfs/kubo/config"
	"github.com/libp2p/go-libp2p-kad-dht/amino"
	"golang.org/x/net/http/httpguts"

	"herald/configschema"
	"herald/routers"
	"herald/routers/internal/delegated"
)

// ownHeaders are set by the protocol.
var ownHeaders = []string{"Accept", "Accept-Encoding", "Connection", "Content-Length", "Content-Type", "Transfer-Encoding"}

var variableName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]*$`)

func httpType() routers.Type {
	return routers.Type{
		Schema: configschema.Type{
			Name: "http", OldNames: []string{"reframe"},
			Doc: "A server of the Delegated Routing V1 HTTP API.",
			Fields: []configschema.Field{
				{Name: "Endpoint", Kind: configschema.URL, Required: true, Validate: validateEndpoint, Doc: "The server's URL. It may have a path prefix, and may end in /routing/v1."},
				// Boxo's server looks for 30 seconds before it says that it found nothing.
				{Name: "Timeout", Kind: configschema.Duration, Default: "45s", Max: "1h", ZeroIsUnset: true, Doc: "Bounds a look-up or one request of announcements, retries included."},
				{Name: "Retries", Kind: configschema.Int, Default: "2", Min: "0", Max: "10", Doc: "Further attempts after a network error, 408, 429 or 5xx."},
				{Name: "Headers", Kind: configschema.Map, Secret: true, Doc: "Headers for each request, by name."},
				// Secret, because a token put here by mistake should not be printed.
				{Name: "HeadersFromEnv", Kind: configschema.Map, Secret: true, Shareable: true, Doc: "For each header's name, the environment variable that holds its value."},
				{Name: "MaxProvideBatchSize", Kind: configschema.Int, Default: "100", Min: "1", Max: "1000000", ZeroIsUnset: true, Doc: "Keys in one request."},
				{Name: "MaxProvideConcurrency", Kind: configschema.Int, Min: "1", Max: "1024", ZeroIsUnset: true, Doc: "Requests of announcements at a time. The default is the number of CPUs."},
				configschema.StrategyField(),
			},
			Check: checkHTTP,
		},
		Build: buildHTTP,
	}
}

func validateEndpoint(text string) error {
	endpoint, err := url.Parse(text)
	if err != nil {
		return errors.New("is not a URL")
	}
	for _, operation := range []string{"providers", "peers", "ipns"} {
		if strings.HasSuffix(strings.TrimRight(endpoint.Path, "/"), "/routing/v1/"+operation) {
			return fmt.Errorf("names one operation, /%s, but must end at /routing/v1 or before", operation)
		}
	}
	return nil
}

func checkHTTP(r *configschema.Router, c *configschema.Checker) {
	seen := map[string]bool{}
	for _, field := range []string{"Headers", "HeadersFromEnv"} {
		headers := r.Params.StringMap(field)
		for _, name := range slices.Sorted(maps.Keys(headers)) {
			path, canonical := r.Params.Path(field)+"."+name, http.CanonicalHeaderKey(name)
			switch {
			case !httpguts.ValidHeaderFieldName(name): // it may be "Name: secret"
				c.Error(r.Params.Path(field), "a key is not a header name", `write each header as "Name": "value"`)
			case slices.Contains(ownHeaders, canonical):
				c.Error(path, "the routing protocol sets this header", "remove it")
			case seen[canonical]:
				c.Error(path, "the header is set twice", "keep one")
			case field == "Headers" && !httpguts.ValidHeaderFieldValue(headers[name]):
				c.Error(path, "the value has a line break or another control character", "remove it")
			case field == "HeadersFromEnv" && !variableName.MatchString(headers[name]):
				c.Error(path, "the value is not the name of an environment variable", `write the bare name, such as "ROUTER_TOKEN"`)
			case field == "HeadersFromEnv" && c.Getenv != nil && len(r.Uses) > 0:
				checkVariable(c, path, headers[name])
			}
			seen[canonical] = true
		}
	}
	if endpoint, err := url.Parse(r.Params.String("Endpoint")); err == nil && seen["Authorization"] && endpoint.Scheme == "http" && isPublic(endpoint.Hostname()) {
		c.Warn(r.Params.Path("Endpoint"), "the Authorization header would cross the internet unencrypted", "use https")
	}
}

// checkVariable only warns outside a starting daemon, whose environment may differ.
func checkVariable(c *configschema.Checker, path, variable string) {
	switch _, err := readVariable(c.Getenv, variable); {
	case err == nil:
	case c.Starting:
		c.Error(path, err.Error(), "set it to the header's value")
	default:
		c.Warn(path, err.Error()+" here", "set it to the header's value where the daemon runs, or that will not start")
	}
}

// readVariable never names the variable: that may be a token pasted in its place.
func readVariable(getenv func(string) string, variable string) (string, error) {
	value := strings.TrimSpace(getenv(variable))
	switch {
	case value == "":
		return "", errors.New("the environment variable that it names is not set")
	case !httpguts.ValidHeaderFieldValue(value):
		return "", errors.New("the environment variable that it names has a control character")
	}
	return value, nil
}

// isPublic judges addresses only: a name may well be an internal one.
func isPublic(host string) bool {
	ip := net.ParseIP(host)
	return ip.IsGlobalUnicast() && !ip.IsPrivate()
}

func buildHTTP(_ context.Context, env routers.Env, spec routers.Spec) (routers.Router, error) {
	endpoint, err := url.Parse(spec.Params.String("Endpoint"))
	if err != nil {
		return nil, errors.New("the Endpoint is not a URL")
	}
	headers, err := readHeaders(spec.Params)
	if err != nil {
		return nil, err
	}
	protocols := slices.Clone(config.DefaultHTTPRoutersFilterProtocols)
	if env.Config.HTTPRetrieval.Enabled.WithDefault(config.DefaultHTTPRetrievalEnabled) {
		protocols = append(protocols, "transport-ipfs-gateway-http")
	}
	slices.Sort(protocols)
	interval := env.Config.Provide.DHT.Interval.WithDefault(config.DefaultProvideDHTInterval)
	return delegated.New(delegated.Config{
		Name: spec.Name, Endpoint: endpoint, Headers: headers, UserAgent: env.UserAgent,
		Timeout: spec.Params.Duration("Timeout"), Retries: spec.Params.Int("Retries"), Protocols: protocols,
		Key: env.Key, Addrs: env.AnnounceAddrs, TTL: max(amino.DefaultProvideValidity, 2*interval),
		BatchSize:   spec.Params.Int("MaxProvideBatchSize"),
		Concurrency: cmp.Or(spec.Params.Int("MaxProvideConcurrency"), runtime.GOMAXPROCS(0)),
	})
}

func readHeaders(params configschema.Params) (http.Header, error) {
	headers := http.Header{}
	for name, value := range params.StringMap("Headers") {
		headers.Set(name, value)
	}
	variables := params.StringMap("HeadersFromEnv")
	var problems []error
	for _, name := range slices.Sorted(maps.Keys(variables)) {
		value, err := readVariable(os.Getenv, variables[name])
		if err != nil {
			problems = append(problems, fmt.Errorf("HeadersFromEnv.%s: %w", name, err))
		}
		headers.Set(name, value)
	}
	return headers, errors.Join(problems...)
}

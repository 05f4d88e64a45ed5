package kubocompat

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core/commands/cmdenv"
	"github.com/ipfs/kubo/core/corehttp"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/propagation"
)

// NoteCallers lets commands learn the token of an RPC request. Kubo checks it and
// then drops the headers, and the trace propagator is the only hook that sees
// them. Call it before Kubo builds its RPC handler.
func NoteCallers() {
	previous := otel.GetTextMapPropagator()
	// The default propagator passes its calls to the first one set, which must not call it back.
	otel.SetTextMapPropagator(propagation.NewCompositeTextMapPropagator())
	otel.SetTextMapPropagator(propagation.NewCompositeTextMapPropagator(previous, tokenNoter{}))
}

type tokenKey struct{}

// tokenNoter takes the token in, and never passes it on.
type tokenNoter struct{}

func (tokenNoter) Extract(ctx context.Context, headers propagation.TextMapCarrier) context.Context {
	return context.WithValue(ctx, tokenKey{}, headers.Get("Authorization"))
}

func (tokenNoter) Inject(context.Context, propagation.TextMapCarrier) {}
func (tokenNoter) Fields() []string                                   { return nil }

// startedWith has the tokens that the daemon honours: Kubo reads them once.
var startedWith atomic.Pointer[config.API]

// Caller is whoever sent a command. The zero value may call nothing.
type Caller struct {
	unrestricted bool
	allowedPaths []string
}

// CallerOf returns the caller of a request. It is unrestricted on the command
// line, and where API.Authorizations is empty.
func CallerOf(req *cmds.Request, env cmds.Environment) (Caller, error) {
	if !IsRPC(req) {
		return Caller{unrestricted: true}, nil
	}
	api := startedWith.Load()
	if api == nil {
		node, err := cmdenv.GetNode(env)
		if err != nil {
			return Caller{}, err
		}
		cfg, err := node.Repo.Config()
		if err != nil {
			return Caller{}, err
		}
		api = &cfg.API
	}
	token, _ := req.Context.Value(tokenKey{}).(string)
	return callerWith(token, api.Authorizations), nil
}

// callerWith leaves a token that several scopes share the rights of one of them,
// as Kubo does.
func callerWith(token string, scopes map[string]*config.RPCAuthScope) Caller {
	for _, user := range slices.Sorted(maps.Keys(scopes)) {
		if scope := scopes[user]; scope != nil && token != "" && config.ConvertAuthSecret(scope.AuthSecret) == token {
			return Caller{allowedPaths: scope.AllowedPaths}
		}
	}
	return Caller{unrestricted: len(scopes) == 0}
}

// IsRPC tells a request that came over HTTP from one on this process's command line.
func IsRPC(req *cmds.Request) bool { return req.Context.Value(http.ServerContextKey) != nil }

// Route returns the URL path of a command such as "config show".
func Route(command string) string {
	return corehttp.APIPath + "/" + strings.ReplaceAll(command, " ", "/")
}

// MayCall tells whether Kubo lets the caller run a command. It compares by string
// prefix, so that the right to "provide/stat" reaches "provide/status" too.
func (c Caller) MayCall(command string) bool {
	return c.unrestricted || slices.ContainsFunc(c.allowedPaths, func(prefix string) bool { return strings.HasPrefix(Route(command), prefix) })
}

// WasGiven tells whether the caller's AllowedPaths name this very command.
func (c Caller) WasGiven(command string) bool { return slices.Contains(c.allowedPaths, Route(command)) }

// AnswerForbidden gives the error that ends an RPC reply status 403, as Kubo's own
// refusals have. The commands library knows only 400 and 500.
func AnswerForbidden(res cmds.ResponseEmitter) {
	if w, ok := field[http.ResponseWriter](res, "w"); ok { //nolint:bodyclose // a writer has no body
		*w = forbiddenWriter{*w}
	}
}

type forbiddenWriter struct{ http.ResponseWriter }

func (w forbiddenWriter) WriteHeader(int) { w.ResponseWriter.WriteHeader(http.StatusForbidden) }

package kubocompat

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http/httptest"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ipfs/boxo/bootstrap"
	"github.com/ipfs/boxo/files"
	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	cmds "github.com/ipfs/go-ipfs-cmds"
	cmdscli "github.com/ipfs/go-ipfs-cmds/cli"
	ipfs "github.com/ipfs/kubo"
	"github.com/ipfs/kubo/cmd/ipfs/kubo"
	oldcmds "github.com/ipfs/kubo/commands"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core"
	corecommands "github.com/ipfs/kubo/core/commands"
	"github.com/ipfs/kubo/core/commands/cmdenv"
	"github.com/ipfs/kubo/core/corehttp"
	"github.com/ipfs/kubo/core/coreiface/options"
	"github.com/ipfs/kubo/core/node"
	"github.com/ipfs/kubo/core/node/libp2p"
	"github.com/ipfs/kubo/repo"
	"github.com/ipfs/kubo/repo/fsrepo"
	irouting "github.com/ipfs/kubo/routing"
	routinghelpers "github.com/libp2p/go-libp2p-routing-helpers"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	"github.com/stretchr/testify/require"
	"go.uber.org/fx"
	"go.uber.org/fx/fxtest"
)

// Each test here fails if Kubo changes what one hook or work-around rests on.

// onlineNode listens on loopback and knows no peer.
func onlineNode(t *testing.T, change func(*config.Config)) *core.IpfsNode {
	identity, err := config.CreateIdentity(io.Discard, []options.KeyGenerateOption{options.Key.Type(options.Ed25519Key)})
	require.NoError(t, err)
	cfg, err := config.InitWithIdentity(identity)
	require.NoError(t, err)
	require.NoError(t, config.Profiles["test"].Transform(cfg))
	cfg.Provide.Enabled = config.False
	change(cfg)
	mock := &repo.Mock{C: *cfg, D: dssync.MutexWrap(datastore.NewMapDatastore())}
	n, err := core.NewNode(t.Context(), &core.BuildCfg{Repo: mock, Online: true, Routing: libp2p.DHTOption})
	require.NoError(t, err)
	t.Cleanup(func() { _ = n.Close() })
	return n
}

func asIs(*config.Config) {}

func envOf(n *core.IpfsNode) *oldcmds.Context {
	return &oldcmds.Context{ReqLog: &oldcmds.ReqLog{}, ConstructNode: func() (*core.IpfsNode, error) { return n, nil }}
}

func TestACommandLearnsItsCallerAndKuboMatchesByPrefix(t *testing.T) {
	n := onlineNode(t, func(cfg *config.Config) {
		cfg.API.Authorizations = map[string]*config.RPCAuthScope{"user": {AuthSecret: "token", AllowedPaths: []string{"/api/v0/pro"}}}
	})
	callers := make(chan Caller, 1)
	corecommands.Root.Subcommands["probe"] = &cmds.Command{Run: func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		caller, err := CallerOf(req, env)
		callers <- caller
		AnswerForbidden(res)
		return errors.Join(err, errors.New("refused"))
	}}
	defer delete(corecommands.Root.Subcommands, "probe")
	NoteCallers()
	server := httptest.NewUnstartedServer(nil)
	handler, err := corehttp.MakeHandler(n, server.Listener, corehttp.CommandsOption(*envOf(n)))
	require.NoError(t, err)
	server.Config.Handler = handler
	server.Start()
	defer server.Close()

	addr := fmt.Sprint("/ip4/127.0.0.1/tcp/", server.Listener.Addr().(*net.TCPAddr).Port)
	req := &cmds.Request{Context: t.Context(), Options: cmds.OptMap{corecommands.ApiOption: addr, corecommands.ApiAuthOption: "token"}}
	require.ErrorContains(t, AskDaemon(req, nil, "probe", nil), "403")
	require.Len(t, callers, 1)
	caller := <-callers
	require.True(t, caller.MayCall("provide stat"))
	require.False(t, caller.MayCall("config"))

	var info struct{ Version string }
	require.NoError(t, AskDaemon(req, nil, "version?all=true", &info), "every token may ask for the version")
	require.NotEmpty(t, info.Version)
	require.False(t, callerWith("", map[string]*config.RPCAuthScope{"user": {AllowedPaths: []string{"/"}}}).MayCall("id"))
}

type lastReply struct {
	cmds.ResponseEmitter
	value any
}

func (r *lastReply) Emit(value any) error { r.value = value; return nil }

func TestKubosCommandsSeeTheViewOfANode(t *testing.T) {
	n := onlineNode(t, asIs)
	req := &cmds.Request{Context: t.Context(), Arguments: []string{"wan"}}
	statDHT, reply := kubo.Root.Subcommands["stats"].Subcommands["dht"], &lastReply{}
	require.NoError(t, statDHT.Run(req, reply, envOf(n)))
	renamed, err := json.Marshal(RenameDHTTable(reply.value, "acme"))
	require.NoError(t, err)
	require.Contains(t, string(renamed), `"Name":"acme"`)

	env, err := EnvWithNode(envOf(n), n, func(view *core.IpfsNode) { view.DHT = nil })
	require.NoError(t, err)
	require.ErrorIs(t, statDHT.Run(req, reply, env), corecommands.ErrNotDHT)
	require.NotNil(t, n.DHT)
}

func TestANodeHasNoOtherLockThatItsViewWouldCopy(t *testing.T) {
	var locks int
	for field := range reflect.TypeFor[core.IpfsNode]().Fields() {
		if strings.HasPrefix(field.Type.PkgPath(), "sync") {
			locks++
		}
	}
	require.Equal(t, 1, locks)
}

func TestKubosBootstrapperTakesTheReplacedPeers(t *testing.T) {
	other := onlineNode(t, asIs)
	lifecycle := fxtest.NewLifecycle(t)
	asked := make(chan struct{})
	noteAsked := sync.OnceFunc(func() { close(asked) })
	ReplaceBootstrapPeers(lifecycle, func() []peer.AddrInfo {
		noteAsked()
		return []peer.AddrInfo{{ID: other.Identity, Addrs: other.PeerHost.Addrs()}}
	})
	lifecycle.RequireStart()
	onlineNode(t, asIs)
	lifecycle.RequireStop()
	select {
	case <-asked:
	case <-time.After(time.Minute):
		t.Fatal("Kubo no longer bootstraps from boxo's default config")
	}
	require.Nil(t, bootstrap.DefaultBootstrapConfig.BootstrapPeers)
}

func TestTheRoutersOfKuboCanBeReached(t *testing.T) {
	members, ok := GroupMembers(onlineNode(t, asIs).Routing)
	require.True(t, ok)
	require.NotEmpty(t, members)

	const endpoint = "http://127.0.0.1:1"
	identity, err := config.CreateIdentity(io.Discard, []options.KeyGenerateOption{options.Key.Type(options.Ed25519Key)})
	require.NoError(t, err)
	router, err := irouting.ConstructHTTPRouter(endpoint, identity.PeerID, func() []multiaddr.Multiaddr { return nil }, identity.PrivKey, false)
	require.NoError(t, err)
	client, ok := DelegatedClient(router)
	require.True(t, ok)
	asked, _ := DelegatedEndpoint(*client)
	require.Equal(t, endpoint, asked)
}

func TestAllWhoOpenARepoShareOneHandle(t *testing.T) {
	root := t.TempDir()
	require.NoError(t, fsrepo.Init(root, &config.Config{Datastore: config.Datastore{Spec: map[string]any{"type": "mem"}}}))
	var places []*repo.Repo
	for range 2 {
		handle, err := fsrepo.Open(root)
		require.NoError(t, err)
		defer func() { require.NoError(t, handle.Close()) }()
		place, ok := SharedRepo(handle)
		require.True(t, ok)
		places = append(places, place)
	}
	require.Same(t, places[0], places[1])
	require.IsType(t, &fsrepo.FSRepo{}, *places[0])
}

func TestTheLegacyProviderIsBuiltOutsideANode(t *testing.T) {
	mock := &repo.Mock{D: dssync.MutexWrap(datastore.NewMapDatastore())}
	built, err := NewLegacyProvider(node.LegacyProviderOpt(time.Hour, "all", false, 1), mock, routinghelpers.NewComposableParallel(nil))
	require.NoError(t, err)
	require.Same(t, built, LegacySystem(built))
	require.NoError(t, built.Close())
}

func TestKubosParserPassesALinkWithoutItsTarget(t *testing.T) {
	link := filepath.Join(t.TempDir(), "link")
	require.NoError(t, os.WriteFile(link+"ed", []byte("{}"), 0o600))
	require.NoError(t, os.Symlink("linked", link))
	defer func(args []string) { os.Args = args }(os.Args)
	os.Args = []string{"ipfs", "config", "replace", link}
	req, err := cmdscli.Parse(t.Context(), os.Args[1:], nil, kubo.Root)
	require.NoError(t, err)
	given, err := cmdenv.GetFileArg(req.Files.Entries())
	require.NoError(t, err)
	require.NotNil(t, files.ToSymlink(given))

	require.NoError(t, FollowLink(req, nil))
	followed, err := cmdenv.GetFileArg(req.Files.Entries())
	require.NoError(t, err)
	text, err := io.ReadAll(followed)
	require.NoError(t, err)
	require.Equal(t, "{}", string(text))
}

func TestLevelDBIsFoundInKubosProfiles(t *testing.T) {
	require.Equal(t, "datastore", leveldbPath(config.DefaultDatastoreConfig().Spec))
	cfg := &config.Config{}
	require.NoError(t, config.Profiles["pebbleds"].Transform(cfg))
	require.Empty(t, leveldbPath(cfg.Datastore.Spec))
}

// What is copied from Kubo, or rests on its order of work, cannot be tested from
// outside. So the version that it was last compared with is pinned.
func TestKuboIsTheOneThatTheCopiesWereComparedWith(t *testing.T) {
	require.Equal(t, "0.43.1", ipfs.CurrentVersionNumber, "compare AnnouncedAddrs with httpRouterAddrFunc, AskDaemon with makeExecutor, "+
		"DespiteStalledClients and Commands with daemonFunc, and routingconfig's sections.go and forstock.go with what they repeat")
}

func TestTheCauseIsCutFromATraceOfDependencies(t *testing.T) {
	err := fx.New(fx.NopLogger,
		fx.Provide(func() (int, error) { return 0, errors.New("listen (tcp:1): in use") }, func(int) string { return "" }),
		fx.Invoke(func(string) {}),
	).Err()
	require.Equal(t, "listen (tcp:1): in use", causeOf(err))

	err = fx.New(fx.NopLogger, fx.Supply(1), fx.Decorate(func(int) (int, error) { return 0, errors.New("too new") }), fx.Invoke(func(int) {})).Err()
	require.Equal(t, "too new", causeOf(err))
}

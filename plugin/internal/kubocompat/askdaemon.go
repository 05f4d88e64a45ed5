package kubocompat

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/config"
	corecommands "github.com/ipfs/kubo/core/commands"
	"github.com/ipfs/kubo/core/commands/cmdenv"
	"github.com/ipfs/kubo/repo/fsrepo"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// askTime bounds the delay that a hung daemon adds to a command.
const askTime = 3 * time.Second

// AskDaemon decodes the daemon's reply to a command with options, as in
// "version?all=true". It finds the daemon as Kubo's CLI does, whose client is out
// of a command's reach.
func AskDaemon(req *cmds.Request, env cmds.Environment, command string, reply any) error {
	addr, err := daemonAddr(req, env)
	if err != nil {
		return err
	}
	network, host, err := manet.DialArgs(addr)
	if err != nil {
		return err
	}
	transport := &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, host)
	}}
	origin := "http://" + host
	if network == "unix" {
		origin = "http://unix"
	} else if strings.Contains(addr.String(), "/https") || strings.Contains(addr.String(), "/tls/http") {
		origin = "https://" + host
	}
	ctx, cancel := context.WithTimeout(req.Context, askTime)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, origin+Route(command), nil)
	if err != nil {
		return err
	}
	if secret, given := req.Options[corecommands.ApiAuthOption].(string); given {
		request.Header.Set("Authorization", config.ConvertAuthSecret(secret))
	}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return err
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode != http.StatusOK {
		return errors.New(response.Status)
	}
	return json.NewDecoder(io.LimitReader(response.Body, 1<<20)).Decode(reply)
}

func daemonAddr(req *cmds.Request, env cmds.Environment) (multiaddr.Multiaddr, error) {
	if text, given := req.Options[corecommands.ApiOption].(string); given {
		return multiaddr.NewMultiaddr(text)
	}
	root, err := cmdenv.GetConfigRoot(env)
	if err != nil {
		return nil, err
	}
	return fsrepo.APIAddr(root)
}

package kubocompat

import (
	"context"
	"maps"
	"time"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/config"
	"github.com/ipfs/kubo/core"
)

// stalledClientGrace is how long HTTP requests may go on once the node has stopped.
const stalledClientGrace = time.Second

// daemonStopped ends when the daemon's node has stopped and closed its repo.
var daemonStopped, noteDaemonStopped = context.WithCancel(context.Background())

// WatchDaemon is told of the daemon's node, before the RPC server starts.
func WatchDaemon(node *core.IpfsNode) error {
	context.AfterFunc(node.Context(), noteDaemonStopped)
	cfg, err := node.Repo.Config()
	if err == nil {
		startedWith.Store(&config.API{Authorizations: maps.Clone(cfg.API.Authorizations)})
	}
	return err
}

// DespiteStalledClients ends a daemon whose node has stopped. Kubo would wait
// 30 s for a client that is stalled in an upload or download.
func DespiteStalledClients(next cmds.Function) cmds.Function {
	return func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		if mounted, _ := req.Options["mount"].(bool); mounted { // Kubo unmounts on its way out
			return next(req, res, env)
		}
		result := make(chan error, 1)
		go func() { result <- next(req, res, env) }()
		select {
		case err := <-result:
			return err
		case <-daemonStopped.Done():
		}
		select {
		case err := <-result:
			return err
		case <-time.After(stalledClientGrace):
			log.Warn("exiting without waiting for HTTP clients: the node has stopped")
			return nil
		}
	}
}

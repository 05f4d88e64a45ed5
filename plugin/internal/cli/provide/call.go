// Package provide has the commands that announce content and report on it.
package provide

import (
	logging "github.com/ipfs/go-log/v2"

	"herald/plugin/internal/cli/middleware"
	"herald/plugin/internal/fxgraph"
	"herald/plugin/internal/kubocompat"
	"herald/plugin/internal/settings"
	"herald/plugin/internal/strategy"
	"herald/provider"
)

var log = logging.Logger("herald")

// These wrap Kubo's commands where Herald provides. Package cli says which.
var (
	Reprovide     = withHerald(reprovide)
	AnnounceRoots = withHerald(announceRoots)
	FastProvide   = withHerald(fastProvide)
	ProvideOnce   = withHerald(provideOnce)
	RefuseRouter  = middleware.OnNode(refuseRouter)
	QueueChanges  = withHerald(queueChanges)
	NoteRemovals  = withHerald(noteRemovals)
	PinsFirst     = withHerald(pinsFirst)
	SyncOrFail    = withHerald(syncOrFail)
	SyncOrLog     = withHerald(syncOrLog)
	EndWithNode   = withHerald(endWithNode)
)

// call is one run of a command on a node where Herald provides.
type call struct {
	middleware.Call
	provider *provider.Provider
	tracker  *strategy.Tracker
	content  strategy.Content
	settings settings.Settings
	running  *kubocompat.Commands
}

// withHerald runs handle in place of a command where Herald provides. On any
// other node (offline, legacy provider, providing off) the command stays stock.
func withHerald(handle func(call) error) middleware.Wrapper {
	return middleware.OnNode(func(c middleware.Call) error {
		herald, running := fxgraph.Running(c.Node)
		if !running {
			return c.Next()
		}
		return handle(newCall(c, herald))
	})
}

func newCall(c middleware.Call, herald *fxgraph.Provider) call {
	return call{
		Call: c, provider: herald.Provider, tracker: herald.Tracker, content: fxgraph.Content(c.Node),
		settings: herald.Settings, running: herald.Commands,
	}
}

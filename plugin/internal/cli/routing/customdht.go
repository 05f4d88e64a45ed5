package routing

import (
	"context"
	"slices"
	"strings"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core"
	kubocommands "github.com/ipfs/kubo/core/commands"
	"github.com/libp2p/go-libp2p-kad-dht/dual"
	"github.com/libp2p/go-libp2p/core/peer"

	"herald/plugin/internal/cli/middleware"
	"herald/plugin/internal/kubocompat"
	"herald/plugin/internal/online"
	"herald/routers"
)

// nextOn runs a command that reads the dual DHT on one DHT of the tree.
func nextOn(c middleware.Call, d routers.DHT) error {
	return c.NextWith(func(view *core.IpfsNode) {
		view.DHT = &dual.DHT{WAN: d.Standard, LAN: d.Standard}
		view.DHTClient = view.DHT
	})
}

// activeDHT chooses as the dual DHT does: a public one, unless it has no peers.
func activeDHT(tree *routers.Tree) (routers.DHT, bool) {
	rank := func(d routers.DHT) (rank int) {
		if d.Standard.RoutingTable().Size() > 0 {
			rank += 2
		}
		if d.Public {
			rank++
		}
		return rank
	}
	dhts := tree.DHTs()
	if len(dhts) == 0 {
		return routers.DHT{}, false
	}
	return slices.MaxFunc(dhts, func(a, b routers.DHT) int { return rank(a) - rank(b) }), true
}

// CheckVersion runs `version check` on a DHT of the tree.
func CheckVersion(c middleware.Call, tree *routers.Tree) error {
	if d, ok := activeDHT(tree); ok {
		return nextOn(c, d)
	}
	return c.Next()
}

// QueryDHT runs `dht query` on a DHT of the tree.
func QueryDHT(c middleware.Call, tree *routers.Tree) error {
	d, ok := activeDHT(tree)
	if !ok {
		return kubocommands.ErrNotDHT
	}
	if _, queries := d.Router.(interface {
		GetClosestPeers(context.Context, string) ([]peer.ID, error)
	}); !queries {
		return nextOn(c, d)
	}
	return c.NextWith(func(view *core.IpfsNode) { view.DHT, view.DHTClient = nil, d.Router })
}

// StatDHTs shows the DHTs named, or all, each under its name.
func StatDHTs(c middleware.Call, tree *routers.Tree) error {
	dhts := tree.DHTs()
	if len(dhts) == 0 {
		return kubocommands.ErrNotDHT
	}
	var known []string
	for _, d := range dhts {
		known = append(known, d.Name)
	}
	names := c.Req.Arguments
	if len(names) == 0 {
		names = known
	}
	req, res := *c.Req, c.Res
	req.Arguments = []string{"wan"}
	for _, name := range names {
		i := slices.Index(known, name)
		if kind := strings.TrimSuffix(name, "server"); i < 0 && slices.Contains([]string{online.WAN, online.LAN, online.DHT}, kind) {
			i = slices.Index(known, online.TreeDHT(tree, dhts, kind))
		}
		if i < 0 {
			return cmds.Errorf(cmds.ErrClient, "there is no DHT %q; this node has: %s", name, strings.Join(known, ", "))
		}
		c.Req, c.Res = &req, renamingEmitter{res, name}
		if err := nextOn(c, dhts[i]); err != nil {
			return err
		}
	}
	return nil
}

// TakeDHTAsWAN lets `stats dht` take the name that the built-in DHT has in
// `routing stat`.
func TakeDHTAsWAN(next cmds.Function) cmds.Function {
	return func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		if i := slices.Index(req.Arguments, online.DHT); i >= 0 {
			req.Arguments[i] = online.WAN
		}
		return next(req, res, env)
	}
}

// renamingEmitter sets the Name of Kubo's unexported table type.
type renamingEmitter struct {
	cmds.ResponseEmitter
	name string
}

func (e renamingEmitter) Emit(value any) error {
	return e.ResponseEmitter.Emit(kubocompat.RenameDHTTable(value, e.name))
}

package commands

import (
	"context"
	"maps"
	"reflect"
	"slices"
	"strings"

	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core"
	kubocommands "github.com/ipfs/kubo/core/commands"
	"github.com/libp2p/go-libp2p-kad-dht/dual"
	"github.com/libp2p/go-libp2p/core/peer"

	"herald/configschema"
	"herald/plugin/internal/wiring"
	"herald/routers"
)

// proceedOn runs a command that reads the dual DHT on one DHT of the tree.
func (c call) proceedOn(d routers.DHT) error {
	return c.proceedWith(func(view *core.IpfsNode) {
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

func checkVersion(c call, tree *routers.Tree) error {
	if d, ok := activeDHT(tree); ok {
		return c.proceedOn(d)
	}
	return c.proceed()
}

func queryDHT(c call, tree *routers.Tree) error {
	d, ok := activeDHT(tree)
	if !ok {
		return kubocommands.ErrNotDHT
	}
	if _, queries := d.Router.(interface {
		GetClosestPeers(context.Context, string) ([]peer.ID, error)
	}); !queries {
		return c.proceedOn(d)
	}
	return c.proceedWith(func(view *core.IpfsNode) { view.DHT, view.DHTClient = nil, d.Router })
}

// statFirstLAN reads `provide stat --lan` as naming the first LAN DHT.
func statFirstLAN(c call, tree *routers.Tree) error {
	dhts := tree.DHTs(configschema.Provide)
	i := slices.IndexFunc(dhts, func(d routers.DHT) bool { return !d.Public })
	_, sweeping := wiring.Running(c.node)
	_, named := c.req.Options[routerOption]
	if lan, _ := c.req.Options[lanOption].(bool); lan && sweeping && !named && i >= 0 {
		req := *c.req
		req.Options = maps.Clone(req.Options)
		req.Options[lanOption], req.Options[routerOption] = false, dhts[i].Name
		c.req = &req
	}
	return c.proceed()
}

// statDHTs shows the DHTs named, or all, each under its name.
func statDHTs(c call, tree *routers.Tree) error {
	dhts := tree.DHTs()
	if len(dhts) == 0 {
		return kubocommands.ErrNotDHT
	}
	var known []string
	for _, d := range dhts {
		known = append(known, d.Name)
	}
	names := c.req.Arguments
	if len(names) == 0 {
		names = known
	}
	req, res := *c.req, c.res
	req.Arguments = []string{"wan"}
	for _, name := range names {
		i := slices.Index(known, name)
		if kind := strings.TrimSuffix(name, "server"); i < 0 && (kind == "wan" || kind == "lan") {
			i = slices.IndexFunc(dhts, func(d routers.DHT) bool { return d.Public == (kind == "wan") })
		}
		if i < 0 {
			return cmds.Errorf(cmds.ErrClient, "there is no DHT %q; this node has: %s", name, strings.Join(known, ", "))
		}
		c.req, c.res = &req, renamingEmitter{res, name}
		if err := c.proceedOn(dhts[i]); err != nil {
			return err
		}
	}
	return nil
}

// renamingEmitter sets the Name of Kubo's unexported table type.
type renamingEmitter struct {
	cmds.ResponseEmitter
	name string
}

func (e renamingEmitter) Emit(value any) error {
	table := reflect.New(reflect.TypeOf(value)).Elem()
	table.Set(reflect.ValueOf(value))
	table.FieldByName("Name").SetString(e.name)
	return e.ResponseEmitter.Emit(table.Interface())
}

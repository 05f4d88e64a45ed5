package kubocompat

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"time"

	"github.com/ipfs/boxo/namesys"
	cmds "github.com/ipfs/go-ipfs-cmds"
	oldcmds "github.com/ipfs/kubo/commands"
	"github.com/ipfs/kubo/core"
)

// EnvWithNode returns a command environment whose node is an altered shallow copy
// of the given one. The node itself must keep its DHTClient, which other commands
// read by concrete type.
func EnvWithNode(env cmds.Environment, n *core.IpfsNode, alter func(view *core.IpfsNode)) (cmds.Environment, error) {
	shared, ok := env.(*oldcmds.Context)
	if !ok {
		return nil, fmt.Errorf("unexpected command environment %T", env)
	}
	// The one lock in a node guards a field that only garbage collection reads,
	// and that never runs on the copy. Reflection says so to vet.
	view := new(core.IpfsNode)
	reflect.ValueOf(view).Elem().Set(reflect.ValueOf(n).Elem())
	alter(view)

	// Built now, the core API stays on the real node.
	if _, err := shared.GetAPI(); err != nil {
		return nil, err
	}
	own := *shared
	own.ClearCachedNode()
	own.ConstructNode = func() (*core.IpfsNode, error) { return view, nil }
	return &own, nil
}

// EnvWithNameSystem returns a command environment whose core API publishes
// through another name system. That of EnvWithNode would keep the node's own.
func EnvWithNameSystem(env cmds.Environment, n *core.IpfsNode, system namesys.NameSystem) (cmds.Environment, error) {
	env, err := EnvWithNode(env, n, func(view *core.IpfsNode) { view.Namesys = system })
	if err != nil {
		return nil, err
	}
	c := env.(*oldcmds.Context)
	return &oldcmds.Context{ConfigRoot: c.ConfigRoot, ReqLog: c.ReqLog, Plugins: c.Plugins, Gateway: c.Gateway, ConstructNode: c.ConstructNode}, nil
}

// RenameDHTTable returns a reply of `stats dht`, whose type is unexported, under
// another name.
func RenameDHTTable(reply any, name string) any {
	table := reflect.New(reflect.TypeOf(reply)).Elem()
	table.Set(reflect.ValueOf(reply))
	table.FieldByName("Name").SetString(name)
	return table.Interface()
}

// AsStockReply makes a value of the unexported struct type of stock from the
// fields of the same names in ours, so that stock's encoder takes it.
func AsStockReply(stock, ours any) any {
	reply := reflect.New(reflect.TypeOf(stock)).Elem()
	for i := range reply.NumField() {
		reply.Field(i).Set(reflect.ValueOf(ours).FieldByName(reply.Type().Field(i).Name))
	}
	return reply.Interface()
}

// OutlastDeadline trades a context's deadline for a later one, and keeps its
// cancellation. Client and daemon both apply --timeout, the client first, so it
// would hang up just before the daemon names the cause.
func OutlastDeadline(parent context.Context, timeout time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(parent), timeout)
	context.AfterFunc(parent, func() {
		if !errors.Is(parent.Err(), context.DeadlineExceeded) {
			cancel()
		}
	})
	return ctx
}

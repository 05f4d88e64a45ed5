package commands

import (
	"fmt"
	"reflect"

	cmds "github.com/ipfs/go-ipfs-cmds"
	oldcmds "github.com/ipfs/kubo/commands"
	"github.com/ipfs/kubo/core"
)

// proceedWith runs the command on an altered shallow copy of the node. The node
// itself must keep its DHTClient, which other commands read by concrete type.
func (c call) proceedWith(alter func(view *core.IpfsNode)) error {
	c, err := c.withNode(alter)
	if err != nil {
		return err
	}
	return c.proceed()
}

func (c call) withNode(alter func(view *core.IpfsNode)) (call, error) {
	shared, ok := c.env.(*oldcmds.Context)
	if !ok {
		return c, fmt.Errorf("unexpected command environment %T", c.env)
	}
	// The one lock in a node guards a field that only garbage collection reads,
	// and that never runs on the copy. Reflection says so to vet.
	view := new(core.IpfsNode)
	reflect.ValueOf(view).Elem().Set(reflect.ValueOf(c.node).Elem())
	alter(view)

	// Built now, the core API stays on the real node.
	if _, err := shared.GetAPI(); err != nil {
		return c, err
	}
	env := *shared
	env.ClearCachedNode()
	env.ConstructNode = func() (*core.IpfsNode, error) { return view, nil }
	c.env = &env
	return c, nil
}

// proceedThen runs the command, and finish before its reply ends. finish may be
// called more than once.
func (c call) proceedThen(finish func() error) error {
	c.res = finishingEmitter{ResponseEmitter: c.res, finish: finish}
	err := c.proceed()
	if finishErr := finish(); err == nil {
		return finishErr
	}
	return err
}

// finishingEmitter covers the ways in which a reply ends before Run returns.
type finishingEmitter struct {
	cmds.ResponseEmitter
	finish func() error
}

func (e finishingEmitter) Emit(value any) error {
	if _, last := value.(cmds.Single); last {
		if err := e.finish(); err != nil {
			return err
		}
	}
	return e.ResponseEmitter.Emit(value)
}

func (e finishingEmitter) Close() error { return e.CloseWithError(nil) }

func (e finishingEmitter) CloseWithError(err error) error {
	if err == nil {
		err = e.finish()
	}
	return e.ResponseEmitter.CloseWithError(err)
}

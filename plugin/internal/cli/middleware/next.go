package middleware

import (
	"github.com/ipfs/boxo/namesys"
	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core"

	"herald/plugin/internal/kubocompat"
)

// Next runs the command that was wrapped.
func (c Call) Next() error { return c.next(c.Req, c.Res, c.Env) }

// NextWith runs the command on an altered shallow copy of the node.
func (c Call) NextWith(alter func(view *core.IpfsNode)) error {
	c, err := c.WithNode(alter)
	if err != nil {
		return err
	}
	return c.Next()
}

// WithNode returns a call whose command sees an altered shallow copy of the node.
func (c Call) WithNode(alter func(view *core.IpfsNode)) (_ Call, err error) {
	c.Env, err = kubocompat.EnvWithNode(c.Env, c.Node, alter)
	return c, err
}

// NextWithNames runs a command that publishes on another name system.
func (c Call) NextWithNames(system namesys.NameSystem) (err error) {
	if c.Env, err = kubocompat.EnvWithNameSystem(c.Env, c.Node, system); err != nil {
		return err
	}
	return c.Next()
}

// NextThen runs the command, and finish before its reply ends. finish may be
// called more than once.
func (c Call) NextThen(finish func() error) error {
	c.Res = finishingEmitter{ResponseEmitter: c.Res, finish: finish}
	err := c.Next()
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

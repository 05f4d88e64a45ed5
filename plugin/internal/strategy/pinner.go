package strategy

import (
	"context"

	pin "github.com/ipfs/boxo/pinning/pinner"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"
)

type onPinKey struct{}

// OnPin returns a context under which a watched pinner reports the pins it makes.
func OnPin(ctx context.Context, report func(root cid.Cid)) context.Context {
	return context.WithValue(ctx, onPinKey{}, report)
}

// Watch returns a pinner that serves OnPin, and tells recent, which may be nil, of
// each pin. Those that fail are told too: Hand asks the pinner about each.
func Watch(pinner pin.Pinner, recent *Recent) pin.Pinner { return watchedPinner{pinner, recent} }

type watchedPinner struct {
	pin.Pinner
	recent *Recent
}

func (p watchedPinner) note(ctx context.Context, root cid.Cid, err error) error {
	if p.recent != nil {
		p.recent.note(root)
	}
	if report, ok := ctx.Value(onPinKey{}).(func(cid.Cid)); ok && err == nil {
		report(root)
	}
	return err
}

func (p watchedPinner) Pin(ctx context.Context, node ipld.Node, recursive bool, name string) error {
	return p.note(ctx, node.Cid(), p.Pinner.Pin(ctx, node, recursive, name))
}

func (p watchedPinner) PinWithMode(ctx context.Context, root cid.Cid, mode pin.Mode, name string) error {
	return p.note(ctx, root, p.Pinner.PinWithMode(ctx, root, mode, name))
}

func (p watchedPinner) Update(ctx context.Context, from, to cid.Cid, unpin bool) error {
	return p.note(ctx, to, p.Pinner.Update(ctx, from, to, unpin))
}

package provide

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/boxo/blockstore"
	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core"
	"github.com/ipfs/kubo/core/commands/pin"

	"herald/internal/signal"
)

// pinSilence is twice the time between Kubo's own reports.
const pinSilence = time.Second

// KeepPinProgress covers the time after the pin is made, when Kubo has stopped
// reporting and Herald still reads the DAG and saves its keys. The blocks read
// then add to the count, because IPFS Cluster cancels a pin whose count stands
// still for two minutes.
var KeepPinProgress = withHerald(func(c call) error {
	if wanted, _ := c.Req.Options[progressOption].(bool); !wanted {
		return c.Next()
	}
	progress := &pinProgress{ResponseEmitter: c.Res}
	c.Res = progress
	ctx, stop := context.WithCancel(c.Req.Context)
	var reporting sync.WaitGroup
	reporting.Go(func() { progress.fillSilence(ctx) })
	err := c.NextWith(func(view *core.IpfsNode) { view.Blockstore = countingBlocks{view.Blockstore, &progress.reads} })
	stop()
	reporting.Wait()
	return cmp.Or(err, progress.release())
})

// pinProgress holds back the message that names the pins, so that it stays the last.
type pinProgress struct {
	cmds.ResponseEmitter
	reads atomic.Int64

	mu     sync.Mutex
	kubo   pin.AddPinOutput
	heard  bool
	result *pin.AddPinOutput
}

func (p *pinProgress) Emit(value any) error {
	message, ok := value.(*pin.AddPinOutput)
	if !ok {
		return p.ResponseEmitter.Emit(value)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if message.Pins != nil {
		p.result = message
		return nil
	}
	p.kubo, p.heard = *message, true
	return p.ResponseEmitter.Emit(message)
}

func (p *pinProgress) fillSilence(ctx context.Context) {
	for signal.Sleep(ctx, pinSilence) {
		if p.reportIfSilent() != nil {
			return
		}
	}
}

func (p *pinProgress) reportIfSilent() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.heard {
		p.heard = false
		return nil
	}
	return p.ResponseEmitter.Emit(&pin.AddPinOutput{Progress: p.kubo.Progress + int(p.reads.Load()), Bytes: p.kubo.Bytes})
}

func (p *pinProgress) release() error {
	if p.result == nil {
		return nil
	}
	return p.ResponseEmitter.Emit(p.result)
}

type countingBlocks struct {
	blockstore.GCBlockstore
	reads *atomic.Int64
}

func (b countingBlocks) Get(ctx context.Context, id cid.Cid) (blocks.Block, error) {
	b.reads.Add(1)
	return b.GCBlockstore.Get(ctx, id)
}

func (b countingBlocks) Has(ctx context.Context, id cid.Cid) (bool, error) {
	b.reads.Add(1)
	return b.GCBlockstore.Has(ctx, id)
}

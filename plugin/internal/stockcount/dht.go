package stockcount

import (
	"cmp"
	"context"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p-kad-dht/fullrt"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/multiformats/go-multihash"

	"herald/configschema"
	"herald/internal/meter"
	"herald/internal/putwatch"
	"herald/provider"
	"herald/provider/kad"
)

// countedDHT is both halves of Kubo's DHT, which are called as one.
type countedDHT struct {
	routing.Routing
	// stock is the same router, unless a substitute answers for it.
	stock  routing.Routing
	meters meters
}

func (c *Counts) dhtMeter(method configschema.Method) *meter.Meter {
	return c.meter("dht", "dht", method)
}

func (c *Counts) wrapDHT(router routing.Routing) countedDHT {
	d := countedDHT{router, router, meters{}}
	for _, method := range configschema.Methods() {
		d.meters[method] = c.dhtMeter(method)
	}
	return d
}

// Routers is how Kubo finds the DHT inside.
func (d countedDHT) Routers() []routing.Routing { return []routing.Routing{d.stock} }

// beginDHT takes a deadline as the caller's bound: Kubo gives the DHT no timeout.
func beginDHT(ctx context.Context, m *meter.Meter) func(error) {
	end := begin(ctx, m)
	return func(err error) {
		if ctx.Err() != nil {
			err = nil
		}
		end(err)
	}
}

func (d countedDHT) Provide(ctx context.Context, key cid.Cid, announce bool) error {
	end := beginDHT(ctx, d.meters[configschema.Provide])
	err := d.Routing.Provide(ctx, key, announce)
	end(err)
	return err
}

func (d countedDHT) FindProvidersAsync(ctx context.Context, key cid.Cid, count int) <-chan peer.AddrInfo {
	end := beginDHT(ctx, d.meters[configschema.FindProviders])
	return relay(ctx, d.Routing.FindProvidersAsync(ctx, key, count), end)
}

func (d countedDHT) FindPeer(ctx context.Context, id peer.ID) (peer.AddrInfo, error) {
	end := beginDHT(ctx, d.meters[configschema.FindPeers])
	info, err := d.Routing.FindPeer(ctx, id)
	end(err)
	return info, err
}

func (d countedDHT) PutValue(ctx context.Context, key string, value []byte, options ...routing.Option) error {
	end := beginDHT(ctx, d.meters[configschema.PutIPNS])
	ctx = putwatch.To(ctx, "dht")
	err := d.Routing.PutValue(ctx, key, value, options...)
	end(err)
	putwatch.Report(ctx, cmp.Or(err, ctx.Err())) // a DHT that is interrupted may report success
	return err
}

func (d countedDHT) GetValue(ctx context.Context, key string, options ...routing.Option) ([]byte, error) {
	end := beginDHT(ctx, d.meters[configschema.GetIPNS])
	value, err := d.Routing.GetValue(ctx, key, options...)
	end(err)
	return value, err
}

func (d countedDHT) SearchValue(ctx context.Context, key string, options ...routing.Option) (<-chan []byte, error) {
	end := beginDHT(ctx, d.meters[configschema.GetIPNS])
	values, err := d.Routing.SearchValue(ctx, key, options...)
	if err != nil {
		end(err)
		return values, err
	}
	return relay(ctx, values, end), nil
}

// relay ends a call when its channel closes.
func relay[T any](ctx context.Context, results <-chan T, end func(error)) <-chan T {
	out := make(chan T)
	go func() {
		defer close(out)
		defer end(nil)
		for result := range results {
			select {
			case out <- result:
			case <-ctx.Done():
			}
		}
	}()
	return out
}

// acceleratedDHT adds the methods that the legacy provider looks for.
type acceleratedDHT struct {
	countedDHT
	client *fullrt.FullRT
}

func (d acceleratedDHT) Ready() bool { return d.client.Ready() }

func (d acceleratedDHT) ProvideMany(ctx context.Context, keys []multihash.Multihash) error {
	end := beginDHT(ctx, d.meters[configschema.Provide])
	err := d.client.ProvideMany(ctx, keys)
	end(err)
	return err
}

// WrapDestinations counts each batch of Herald's provider as a call of the DHT.
func (c *Counts) WrapDestinations(destinations []provider.Destination) []provider.Destination {
	for i, d := range destinations {
		if target, ok := d.Target.(*kad.DHT); ok {
			destinations[i].Target = countedTarget{target, c.dhtMeter(configschema.Provide)}
		}
	}
	return destinations
}

type countedTarget struct {
	*kad.DHT
	meter *meter.Meter
}

func (t countedTarget) Deliver(ctx context.Context, batch provider.Batch) (provider.Receipt, error) {
	end := beginDHT(ctx, t.meter)
	receipt, err := t.DHT.Deliver(ctx, batch)
	end(err)
	return receipt, err
}

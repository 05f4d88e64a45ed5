package testswarm

import (
	"bytes"
	"context"
	"math"
	"math/rand/v2"
	"net"
	"sync"
	"time"

	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"herald/internal/signal"
)

// chunksInTransit is ample for a window of records. It bounds memory when one
// side stops reading.
const chunksInTransit = 256

// roundTripOf draws a server's round trip, which is the same in every run with one seed.
func (c *Config) roundTripOf(number int) time.Duration {
	deviation := rand.New(rand.NewPCG(c.Seed, uint64(number)+1)).NormFloat64()
	return time.Duration(float64(c.RoundTrip) * math.Exp(c.RoundTripSigma*deviation))
}

// delayer stands in front of a server and makes it seem far away. It holds
// bytes for half a round trip each way, and a new connection for a whole one,
// which is what TCP's handshake takes.
type delayer struct {
	listener  manet.Listener
	roundTrip time.Duration
	stop      context.CancelFunc
	running   sync.WaitGroup
}

func newDelayer(addr multiaddr.Multiaddr, roundTrip time.Duration) (*delayer, error) {
	listener, err := manet.Listen(addr)
	return &delayer{listener: listener, roundTrip: roundTrip, stop: func() {}}, err
}

func (d *delayer) serve(server multiaddr.Multiaddr) {
	ctx, stop := context.WithCancel(context.Background())
	d.stop = stop
	d.running.Go(func() {
		for {
			outer, err := d.listener.Accept()
			if err != nil {
				return
			}
			d.running.Go(func() { d.relay(ctx, outer, server) })
		}
	})
}

func (d *delayer) Close() error {
	d.stop()
	err := d.listener.Close()
	d.running.Wait()
	return err
}

func (d *delayer) relay(ctx context.Context, outer net.Conn, server multiaddr.Multiaddr) {
	defer outer.Close()
	if !signal.Sleep(ctx, d.roundTrip) {
		return
	}
	inner, err := manet.Dial(server)
	if err != nil {
		return
	}
	// libp2p never closes half of a connection, so the end of one direction ends both.
	ctx, cancel := context.WithCancel(ctx)
	context.AfterFunc(ctx, func() {
		_ = inner.Close()
		_ = outer.Close()
	})
	d.running.Go(func() {
		defer cancel()
		d.carry(ctx, inner, outer)
	})
	defer cancel()
	d.carry(ctx, outer, inner)
}

// carry copies one direction. Reading goes on while earlier bytes wait, so the
// delay does not limit throughput.
func (d *delayer) carry(ctx context.Context, to, from net.Conn) {
	type chunk struct {
		data []byte
		due  time.Time
	}
	transit := make(chan chunk, chunksInTransit)
	d.running.Go(func() {
		defer close(transit)
		buffer := make([]byte, 8<<10)
		for {
			n, err := from.Read(buffer)
			if err != nil {
				return
			}
			select {
			case transit <- chunk{bytes.Clone(buffer[:n]), time.Now().Add(d.roundTrip / 2)}:
			case <-ctx.Done():
				return
			}
		}
	})
	for c := range transit {
		if !signal.Sleep(ctx, time.Until(c.due)) {
			return
		}
		if _, err := to.Write(c.data); err != nil {
			return
		}
	}
}

package kad

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"herald/provider/kad/internal/peermap"
	"herald/provider/kad/internal/sender"
)

// DefaultMaxDialsPerSecond reaches a thousand servers in ten seconds.
const DefaultMaxDialsPerSecond = 100

// urgentConnections are kept back for roots: one key's worth.
const urgentConnections = 20

// Limits are the budget of a node. Zero means no limit.
type Limits struct {
	// MaxConnections bounds the connections that the provider has opened and
	// not yet closed, and the servers that it visits at a time.
	MaxConnections int
	// MaxDialsPerSecond counts servers dialed, whether or not they answer.
	MaxDialsPerSecond float64
	// MaxUploadBytesPerSecond counts DHT messages, without transport overhead.
	MaxUploadBytesPerSecond int
}

// Dialer holds all DHT destinations of a node to one budget.
type Dialer struct {
	host          host.Host
	dials, upload *throttle
	inFlight      inFlight
	windowBytes   int
	// A visit holds a place in one of these; both are nil for no limit.
	places, urgentPlaces chan struct{}
	visitTime            atomic.Int64 // in milliseconds
	pool                 *connPool
}

// NewDialer takes the DHT's own host: a routed host would start a look-up
// after each failed dial.
func NewDialer(h host.Host, limits Limits) *Dialer {
	d := &Dialer{
		host:        h,
		dials:       newThrottle(limits.MaxDialsPerSecond),
		upload:      newThrottle(float64(limits.MaxUploadBytesPerSecond)),
		inFlight:    newInFlight(limits.MaxConnections),
		windowBytes: windowBytes,
		pool:        newConnPool(h, limits.MaxConnections),
	}
	if limits.MaxUploadBytesPerSecond > 0 {
		d.windowBytes = min(windowBytes, max(1<<10, limits.MaxUploadBytesPerSecond/20))
	}
	if limits.MaxConnections > 0 {
		reserved := min(urgentConnections, limits.MaxConnections/8)
		d.places, d.urgentPlaces = make(chan struct{}, limits.MaxConnections-reserved), make(chan struct{}, reserved)
	}
	return d
}

// Close closes the connections that the provider opened.
func (d *Dialer) Close() error {
	d.pool.close()
	return nil
}

// bottleneck names the limit on which visits have spent most of their time.
func (d *Dialer) bottleneck() string {
	switch half := d.visitTime.Load() / 2; {
	case half == 0:
		return ""
	case d.upload.waited.Load() > half:
		return "MaxUploadBytesPerSecond"
	case d.dials.waited.Load() > half:
		return "MaxDialsPerSecond"
	}
	return ""
}

// lease is the use of a connection for one visit.
type lease struct {
	addr    string
	release func()
}

func (d *Dialer) lease(ctx context.Context, server peermap.Contact, options sender.OpenOptions) (*lease, error) {
	place, err := d.takePlace(ctx, options.Urgent)
	if err != nil {
		return nil, err
	}
	began, used := time.Now(), d.pool.use(server.ID)
	l := &lease{release: sync.OnceFunc(func() {
		d.pool.leave(used)
		d.visitTime.Add(int64(time.Since(began) / time.Millisecond))
		if place != nil {
			<-place
		}
	})}
	if err := d.connect(ctx, used, server, options); err != nil {
		l.release()
		return nil, err
	}
	for _, c := range d.host.Network().ConnsToPeer(server.ID) {
		if c.Stat().Direction == network.DirOutbound && !c.Stat().Limited {
			l.addr = string(c.RemoteMultiaddr().Bytes())
		}
	}
	return l, nil
}

func (d *Dialer) takePlace(ctx context.Context, urgent bool) (chan struct{}, error) {
	if d.places == nil {
		return nil, nil
	}
	var reserved chan struct{}
	if urgent {
		reserved = d.urgentPlaces
	}
	select {
	case d.places <- struct{}{}:
		return d.places, nil
	case reserved <- struct{}{}:
		return reserved, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// connect dials unless the server is connected, or joins a dial under way.
func (d *Dialer) connect(ctx context.Context, l *pooledPeer, server peermap.Contact, options sender.OpenOptions) error {
	for arrived := time.Now(); ; {
		attempt, mine, err := d.awaitTurn(ctx, l, arrived, options.Urgent)
		if attempt == nil {
			return err
		}
		if mine {
			options.OnDial()
			err := d.dial(ctx, server, options.DialTimeout)
			d.pool.endDial(attempt, err, ctx.Err() != nil)
			return err
		}
		select {
		case <-attempt.done:
		case <-ctx.Done():
			return ctx.Err()
		}
		if !attempt.abandoned {
			return attempt.err
		}
	}
}

// awaitTurn returns the dial to make or join, or none if the server is
// connected. Of the visits that want one server, only one waits for the rate.
func (d *Dialer) awaitTurn(ctx context.Context, l *pooledPeer, arrived time.Time, urgent bool) (attempt *dialAttempt, mine bool, err error) {
	if !urgent {
		if err := l.turn.LockContext(ctx); err != nil {
			return nil, false, err
		}
		defer l.turn.Unlock()
	}
	if attempt, _ := d.pool.dial(l, arrived, false); attempt != nil || d.host.Network().Connectedness(l.id) == network.Connected {
		return attempt, false, nil
	}
	if err := d.dials.wait(ctx, 1, urgent); err != nil {
		return nil, false, err
	}
	attempt, mine = d.pool.dial(l, arrived, true)
	return attempt, mine, nil
}

func (d *Dialer) dial(ctx context.Context, server peermap.Contact, timeout time.Duration) error {
	// Forcing skips the swarm's back-off, which would outlast an outage; the
	// peer map has its own.
	ctx, cancel := context.WithTimeout(network.WithForceDirectDial(ctx, "provide"), timeout)
	defer cancel()
	err := d.host.Connect(ctx, peer.AddrInfo{ID: server.ID, Addrs: parseAddrs(unpackAddrs(server.Addrs))})
	switch {
	case err == nil:
		return nil
	case errors.Is(err, network.ErrResourceLimitExceeded), errors.Is(err, syscall.EMFILE), errors.Is(err, syscall.ENFILE):
		return fmt.Errorf("%w: %w", sender.ErrLocal, err)
	}
	return fmt.Errorf("%w: %w", sender.ErrDial, err)
}

package kad

import (
	"context"
	"fmt"
	"math"
	"os"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/p2p/net/connmgr"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"

	"herald/provider/kad/internal/peermap"
	"herald/provider/kad/internal/pool"
	"herald/provider/kad/internal/sender"
)

// DefaultMaxDialsPerSecond reaches a thousand servers in ten seconds.
const DefaultMaxDialsPerSecond = 100

// DialLimitVariable is the environment variable from which a libp2p host takes the
// number of TCP dials that it makes at a time.
const DialLimitVariable = "LIBP2P_SWARM_FD_LIMIT"

const (
	// The connection manager's high water is for lasting connections, and it lets
	// brief ones pass. The budget is at most highWaterFactor times as much, and
	// under any high water the servers of one key.
	highWaterFactor = 4
	minConnections  = 20
)

// Limits are the budget of a node. Zero means no limit. The limits of the host's
// resource manager and connection manager apply as well, and so does DialLimitVariable.
type Limits struct {
	// MaxConnections bounds the connections that the provider has opened and
	// not yet closed.
	MaxConnections int
	// MaxDialsPerSecond counts servers dialed, whether or not they answer.
	MaxDialsPerSecond float64
	// MaxUploadBytesPerSecond counts DHT messages, without transport overhead.
	MaxUploadBytesPerSecond int
}

// Dialer holds all DHT destinations of a node to one budget.
type Dialer struct {
	host         host.Host
	poolHost     *poolHost
	budget       pool.Config
	pool         *pool.Pool
	upload       *throttle
	inFlight     inFlight
	windowBytes  int
	firstStreams *firstStreams
	sessionTime  atomic.Int64 // in milliseconds
}

// NewDialer takes the DHT's own host: a routed host would start a look-up
// after each failed dial.
func NewDialer(h host.Host, limits Limits) *Dialer {
	d := &Dialer{
		host:         h,
		poolHost:     &poolHost{Host: h},
		budget:       pool.Config{Connections: limits.MaxConnections, DialsPerSecond: limits.MaxDialsPerSecond},
		upload:       newThrottle(float64(limits.MaxUploadBytesPerSecond)),
		inFlight:     newInFlight(limits.MaxConnections),
		windowBytes:  windowBytes,
		firstStreams: &firstStreams{},
	}
	if manager, ok := h.ConnManager().(interface{ GetInfo() connmgr.CMInfo }); ok && limits.MaxConnections > 0 {
		highWater := min(manager.GetInfo().HighWater, math.MaxInt/highWaterFactor)
		if most := max(minConnections, highWaterFactor*highWater); highWater > 0 && most < limits.MaxConnections {
			d.budget.Connections, d.budget.ConnectionsLimit = most, "Swarm.ConnMgr.HighWater"
		}
	}
	d.budget.PendingDials, d.budget.PendingDialsLimit = pendingDials(h)
	d.pool = pool.New(d.poolHost, d.budget)
	if limits.MaxUploadBytesPerSecond > 0 {
		d.windowBytes = min(windowBytes, max(1<<10, limits.MaxUploadBytesPerSecond/20))
	}
	return d
}

// pendingDials returns the share of the host's dials that the budget may use, and the
// setting behind it. Any more would wait inside the host, where that time would be
// held against their servers, or leave no descriptors for inbound connections.
func pendingDials(h host.Host) (most int, setting string) {
	limit, err := strconv.ParseInt(os.Getenv(DialLimitVariable), 10, 32)
	if err != nil {
		limit = swarm.ConcurrentFdDials
	}
	most, setting = int(limit-min(limit/2, swarm.ConcurrentFdDials)), fmt.Sprintf("%s=%d", DialLimitVariable, limit)
	_ = h.Network().ResourceManager().ViewTransient(func(scope network.ResourceScope) error {
		if limiter, ok := scope.(rcmgr.ResourceScopeLimiter); ok && limiter.Limit().GetFDLimit()/2 < most {
			most, setting = limiter.Limit().GetFDLimit()/2, "the resource manager's Transient.FD"
		}
		return nil
	})
	return max(1, most), setting
}

// KeepIf names peers whose connections are never closed, though they have no
// stream at the moment: Bitswap sends each block on a stream of its own. The
// function must not block.
func (d *Dialer) KeepIf(inUse func(peer.ID) bool) { d.poolHost.inUse.Store(&inUse) }

// Close closes the connections that the provider opened, unless others use them.
func (d *Dialer) Close() error {
	d.pool.Close()
	return nil
}

// bottleneck names the limit on which sessions have spent most of their time.
func (d *Dialer) bottleneck() string {
	setting, waited := d.pool.Bottleneck()
	switch half := d.sessionTime.Load() / 2; {
	case half == 0:
		return ""
	case d.upload.waited.Load() > half:
		return "MaxUploadBytesPerSecond"
	case waited.Milliseconds() > half:
		return setting
	}
	return ""
}

// acquire connects a server for one session.
func (d *Dialer) acquire(ctx context.Context, server peermap.Contact, options sender.OpenOptions) (end func(), err error) {
	began := time.Now()
	release, err := d.pool.Acquire(ctx, server, options)
	if err != nil {
		d.sessionTime.Add(time.Since(began).Milliseconds())
		return nil, err
	}
	return func() {
		release()
		d.sessionTime.Add(time.Since(began).Milliseconds())
	}, nil
}

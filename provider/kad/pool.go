package kad

import (
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"herald/internal/signal"
)

const (
	// idleTime keeps a connection for the next batch of the same region.
	idleTime = 10 * time.Second
	// routingTableTag is kad-dht's tag in the connection manager.
	routingTableTag = "kbucket"
)

// connPool tracks the connections that the provider opened, and closes them
// when they are idle or their place is needed.
type connPool struct {
	host  host.Host
	limit int

	mu    sync.Mutex
	peers map[peer.ID]*pooledPeer
	owned int
	// lent are connections that kad-dht has protected. It does so for every peer
	// that enters its first two buckets, often only until the next one does.
	lent map[peer.ID]bool
}

// pooledPeer is a server that is being visited, or to which a connection is held.
type pooledPeer struct {
	id        peer.ID
	turn      signal.Mutex
	users     int
	owned     bool
	attempt   *dialAttempt
	idleSince time.Time
	expiry    *time.Timer
}

type dialAttempt struct {
	done  chan struct{}
	ended time.Time
	err   error
	// abandoned is set if the dialing visit gave up, which says nothing of the server.
	abandoned bool
}

func newConnPool(h host.Host, limit int) *connPool {
	return &connPool{host: h, limit: limit, peers: map[peer.ID]*pooledPeer{}, lent: map[peer.ID]bool{}}
}

func (p *connPool) use(id peer.ID) *pooledPeer {
	p.mu.Lock()
	defer p.mu.Unlock()
	l := p.peers[id]
	if l == nil {
		l = &pooledPeer{id: id, turn: signal.NewMutex()}
		p.peers[id] = l
	}
	if l.users++; l.expiry != nil {
		l.expiry.Stop()
	}
	return l
}

// dial returns the attempt that a visit should share: one under way, or one
// that failed since it arrived. If there is none, the server is not connected
// and the visit may dial, it begins one.
func (p *connPool) dial(l *pooledPeer, arrived time.Time, mayDial bool) (attempt *dialAttempt, mine bool) {
	var evicted []network.Conn
	defer func() { closeAll(evicted) }()
	p.mu.Lock()
	defer p.mu.Unlock()
	if a := l.attempt; a != nil && (a.ended.IsZero() || a.err != nil && !a.abandoned && a.ended.After(arrived)) {
		return a, false
	}
	if !mayDial || p.host.Network().Connectedness(l.id) == network.Connected {
		return nil, false
	}
	evicted = p.reclaim()
	if !l.owned {
		// Visits are bounded by the same limit, so a full pool has an idle pooledPeer.
		if oldest := p.oldestIdle(); p.limit > 0 && p.owned >= p.limit && oldest != nil {
			evicted = append(evicted, p.remove(oldest)...)
		}
		l.owned = true
		p.owned++
	}
	l.attempt = &dialAttempt{done: make(chan struct{})}
	return l.attempt, true
}

func (p *connPool) endDial(attempt *dialAttempt, err error, abandoned bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	attempt.ended, attempt.err, attempt.abandoned = time.Now(), err, abandoned && err != nil
	close(attempt.done)
}

func (p *connPool) oldestIdle() (oldest *pooledPeer) {
	for _, l := range p.peers {
		if l.users == 0 && (oldest == nil || l.idleSince.Before(oldest.idleSince)) {
			oldest = l
		}
	}
	return oldest
}

func (p *connPool) leave(l *pooledPeer) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if l.users--; l.users > 0 {
		return
	}
	if !l.owned || p.host.Network().Connectedness(l.id) != network.Connected {
		p.remove(l)
		return
	}
	l.idleSince = time.Now()
	l.expiry = time.AfterFunc(idleTime, func() {
		p.closeIf(func(idle *pooledPeer) bool { return idle == l && l.users == 0 })
	})
}

func (p *connPool) close() { p.closeIf(func(l *pooledPeer) bool { return l.users == 0 }) }

func (p *connPool) closeIf(unwanted func(*pooledPeer) bool) {
	var conns []network.Conn
	p.mu.Lock()
	for _, l := range p.peers {
		if unwanted(l) {
			conns = append(conns, p.remove(l)...)
		}
	}
	conns = append(conns, p.reclaim()...)
	p.mu.Unlock()
	closeAll(conns)
}

// remove forgets a pooledPeer, and returns the connections to close outside the lock.
func (p *connPool) remove(l *pooledPeer) (unused []network.Conn) {
	delete(p.peers, l.id)
	if l.expiry != nil {
		l.expiry.Stop()
	}
	if !l.owned {
		return nil
	}
	p.owned--
	if p.host.ConnManager().IsProtected(l.id, routingTableTag) {
		p.lent[l.id] = true
	}
	return p.unused(l.id)
}

// reclaim returns the lent connections that kad-dht has let go of.
func (p *connPool) reclaim() (unused []network.Conn) {
	for id := range p.lent {
		if p.peers[id] == nil && !p.host.ConnManager().IsProtected(id, routingTableTag) {
			delete(p.lent, id)
			unused = append(unused, p.unused(id)...)
		}
	}
	return unused
}

func (p *connPool) unused(id peer.ID) (unused []network.Conn) {
	if p.valued(id) {
		return nil
	}
	for _, c := range p.host.Network().ConnsToPeer(id) {
		if c.Stat().Direction == network.DirOutbound && !inUse(c) {
			unused = append(unused, c)
		}
	}
	return unused
}

// valued reports whether another part of the node has since claimed the peer.
// Its connection then passes to the connection manager. A mere place in a
// routing table needs none.
func (p *connPool) valued(id peer.ID) bool {
	manager := p.host.ConnManager()
	if manager.IsProtected(id, "") {
		return true
	}
	if info := manager.GetTagInfo(id); info != nil {
		for tag, value := range info.Tags {
			if value > 0 && tag != routingTableTag {
				return true
			}
		}
	}
	return false
}

// inUse reports whether a connection carries more than the streams that peers
// open on any connection. Bitswap tags the peers that it really trades with.
func inUse(c network.Conn) bool {
	for _, s := range c.GetStreams() {
		id := string(s.Protocol())
		routine := id == "" || strings.Contains(id, "/kad/")
		for _, prefix := range []string{"/ipfs/id/", "/ipfs/ping/", "/ipfs/bitswap", "/libp2p/autonat/", "/meshsub/"} {
			routine = routine || strings.HasPrefix(id, prefix)
		}
		if !routine {
			return true
		}
	}
	return false
}

func closeAll(conns []network.Conn) {
	for _, c := range conns {
		if err := c.Close(); err != nil {
			log.Debugf("closing the connection to %s: %v", c.RemotePeer(), err)
		}
	}
}
